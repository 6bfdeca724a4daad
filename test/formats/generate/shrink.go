package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/ram"
	"mitos.run/mitos/test/formats"
)

// shrink removes from a state folder what cannot be committed: the kernel, the guests' memory and device state, and the name of the host's CPU.
func (g *generator) shrink(state home.Dir) {
	glob := func(parts ...string) []string { return must(filepath.Glob(filepath.Join(parts...))) }
	unwanted := slices.Concat([]string{state.Kernel(), state.Busybox()}, glob(string(state), "*.lock"), glob(state.Log()+"*"))
	for _, memory := range glob(state.Cache(), "*", vmm.MemoryFile) {
		unwanted = append(unwanted, filepath.Dir(memory))
	}
	for _, path := range unwanted {
		check(os.RemoveAll(path))
	}

	ofTemplate := glob(state.Templates(), "*", "snapshots", "*")
	for _, dir := range slices.Concat(ofTemplate, glob(state.Checkpoints(), "*"), glob(state.Paused(), "*")) {
		s := must(snapshot.Open(dir))
		for _, name := range s.OwnFiles() {
			if name == vmm.DevicesFile || name == vmm.ModulesFile || strings.HasPrefix(name, vmm.MemoryFile) {
				check(os.Remove(s.Path(name)))
				check(sparse.WriteFile(s.Path(name), nil, 0))
			}
		}
		for _, document := range glob(dir, "*.json") {
			check(os.WriteFile(document, withoutCPU(must(os.ReadFile(document)), s.Platform), 0o600))
		}
		if slices.Contains(ofTemplate, dir) {
			check(cache.WriteIndex(g.ctx, dir, s.OwnFiles()...))
		}
	}
	g.asFirecracker(must(snapshot.Open(filepath.Join(state.Checkpoints(), g.facts.RawCheckpoint))))
}

func withoutCPU(document []byte, platform vmm.Platform) []byte {
	return bytes.ReplaceAll(document, must(json.Marshal(platform.CPU)), must(json.Marshal(formats.CPU)))
}

// asFirecracker converts a snapshot to Firecracker's layout, which is one raw file for each disk. Running Firecracker itself would need KVM.
func (g *generator) asFirecracker(s *snapshot.Snapshot) {
	flat := must(s.WithOwnCopies(g.folder(), []int{0, 1}))
	flat.Platform = vmm.Platform{VMM: "firecracker", Format: "0.0.0", CPU: formats.CPU, HostKernel: "0.0", Hardware: true}
	for _, name := range s.OwnFiles() {
		check(os.Remove(s.Path(name)))
	}
	check(vmm.Link(flat.Dir, s.Dir, flat.OwnFiles()...))
	flat.Dir = s.Dir
	check(flat.WriteManifest())
}

// encryptedSnapshot writes the sample snapshot of a sandbox that holds a secret.
// Its base memory has four pages. Two layers above the base replace two of those pages, and free one.
func (g *generator) encryptedSnapshot() {
	page := func(letters string) (content []byte) {
		for _, letter := range []byte(letters) {
			content = append(content, bytes.Repeat([]byte{letter}, pages.Size)...)
		}
		return content
	}
	state := vmm.State{
		Place: vmm.Place{Dir: g.folder(), Vault: vmm.Vault{}}, Shape: vmm.Shape{CPUs: 1, MemoryMiB: 1, DiskMiB: 1},
		Layers: []vmm.Layer{1},
	}
	defer state.Vault.Close()
	machine := g.folder()
	check(sparse.WriteFile(filepath.Join(machine, vmm.MemoryFile), page("bbbb"), 1<<20))
	stack := ram.NewStack(machine, state.Shape)
	defer stack.Close()
	changes := func(letters string, freed ...sparse.Extent) ram.Changes {
		path := filepath.Join(g.folder(), "diff")
		check(sparse.WriteFile(path, page(letters), 1<<20))
		return must(ram.FromFiles([]*os.File{must(os.Open(path))}, freed))
	}
	check(stack.Add(g.ctx, changes("buu", sparse.Extent{Offset: 3 * pages.Size, Length: pages.Size})))
	check(stack.Save(g.ctx, changes("bud"), &state))
	check(sparse.WriteFile(state.Path(vmm.RootFile), nil, 1<<20))
	check(sparse.WriteFile(state.Path("scratch.1"), []byte("a disk"), 1<<20))
	check(state.WriteBytes(vmm.DevicesFile, []byte("devices")))

	s := must(snapshot.Seal(state, vmm.Platform{VMM: "qemu", Format: "0.0", CPU: formats.CPU}, snapshot.Guest{Protocol: protocol.Version}))
	check(s.Encrypt(must(secret.ReadKey(g.keyFile()))))
	g.pack("encrypted-snapshot", s.Dir)
}

func (g *generator) keyFile() string {
	path := filepath.Join(g.folder(), "key")
	check(os.WriteFile(path, []byte(formats.TestKey+"\n"), 0o600))
	return path
}
