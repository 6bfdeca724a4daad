package main

import (
	"archive/tar"
	"debug/elf"
	"encoding/binary"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/test/formats"
	"mitos.run/mitos/test/testbed"
)

const dockerfile = "FROM scratch\nCOPY . /\nENV FROM_IMAGE=yes\n"

// home writes the sample of a state folder. It drives a real daemon with real VMs as a user would, and keeps the state that results.
func (g *generator) home() {
	state, work := must(g.NewHome(g.ctx)), g.folder()
	defer func() { check(g.RemoveHome(g.ctx, state)) }()
	check(errors.Join(os.RemoveAll(state.Templates()), os.RemoveAll(state.Cache()), os.Remove(state.Mark())))
	mark := home.Dir(filepath.Join(work, "marked"))
	check(mark.Create())
	check(os.Rename(mark.Mark(), state.Mark()))
	log, token := filepath.Join(g.out, "audit.jsonl"), filepath.Join(work, "token")
	check(errors.Join(os.WriteFile(state.SecretKey(), []byte(formats.TestKey+"\n"), 0o600), os.WriteFile(token, []byte(formats.TestKey), 0o600)))

	daemon := must(testbed.Start(g.Daemon(state, "--vmm", "qemu", "--addr", must(testbed.FreeAddress()), "--token-file", token, "--audit-log", log), state))
	defer daemon.Stop(syscall.SIGTERM)
	c := must(client.New(g.ctx, client.Options{URL: daemon.URL, Token: formats.TestKey}))
	defer c.Close()
	g.template(c)
	g.sandbox(c, daemon.URL)
	g.keys(c)
	run(g.Command(g.ctx, home.Dir(work), "mitos", "--url", daemon.URL, "auth", "login", "--token", g.facts.APIKey))
	g.write("credentials.json", must(os.ReadFile(filepath.Join(work, "credentials.json"))))
	g.pushed(c)
	daemon.Stop(syscall.SIGTERM)

	g.facts.Seal = must(must(keys.Open(keys.Folder(state.Keys()), slog.Default())).Sign(formats.Name))
	g.shrink(state)
	g.pack("home", string(state))
}

// shell returns a tiny executable that only exits with 0, to serve as the image's /bin/sh.
// An image without /bin/sh would be given busybox, and other people's programs must not be committed in a sample.
func shell() string {
	const base, headers = 0x400000, 64 + 56
	code := []byte{0x31, 0xff, 0xb8, 60, 0, 0, 0, 0x0f, 0x05} // xor edi, edi; mov eax, SYS_exit; syscall
	size := uint64(headers + len(code))
	program := must(binary.Append(nil, binary.LittleEndian, elf.Header64{
		Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Type: uint16(elf.ET_EXEC), Machine: uint16(elf.EM_X86_64), Version: 1,
		Entry: base + headers, Phoff: 64, Ehsize: 64, Phentsize: 56, Phnum: 1,
	}))
	program = must(binary.Append(program, binary.LittleEndian, elf.Prog64{
		Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_X), Vaddr: base, Filesz: size, Memsz: size, Align: 4096,
	}))
	return string(append(program, code...))
}

func (g *generator) template(c *client.Client) {
	g.facts.Context = must(c.AddContext(g.ctx, must(formats.Archive([]formats.File{
		{Name: "bin/sh", Type: tar.TypeReg, Mode: 0o755, Content: shell()}, {Name: "built", Type: tar.TypeReg, Mode: 0o644, Content: "by a step"},
	}))))
	must(c.BuildTemplate(g.ctx, api.TemplateRequest{Name: formats.Name, TemplateSpec: api.TemplateSpec{
		Dockerfile: dockerfile, Context: g.facts.Context, Resources: api.Resources{Memory: "128Mi", Disk: "32Mi"},
		Volumes: []api.Volume{{Name: "data", Size: "16Mi"}}, Network: api.TemplateNetwork{Allow: []string{"template.example"}},
	}}))
	must(c.ScalePool(g.ctx, formats.Name, api.PoolSize{Autoscale: &api.Autoscale{CooldownSeconds: new(7)}}))
}

func (g *generator) sandbox(c *client.Client, url string) {
	must(c.CreateWorkspace(g.ctx, formats.Name))
	must(c.Workspace(formats.Name).Import(g.ctx, "imported", must(formats.Archive(formats.Imported()))))
	made := must(c.Create(g.ctx, api.CreateRequest{
		Name: formats.Name, Template: formats.Name, Workspace: formats.Name, Metadata: api.Metadata{"note": "kept"}, IdempotencyKey: formats.Name,
		Env: map[string]string{"FROM_SANDBOX": "yes"}, Secrets: map[string]api.Secret{"BROKERED": {Value: formats.TestSecret, Hosts: []string{"secret.example"}}},
	}))
	g.facts.Sandbox, g.facts.SandboxToken = made.ID, made.Token
	s := c.Sandbox(made.ID)
	write := func(content string, paths ...string) {
		for _, path := range paths {
			check(s.WriteFile(g.ctx, path, strings.NewReader(content), 0))
		}
	}

	write("committed", "a.txt")
	check(s.Remove(g.ctx, "dir/empty"))
	must(s.Commit(g.ctx, api.CommitRequest{Message: "committed", Outputs: []api.Output{{Diff: true}}}))
	write("checkpointed", "/scratch", "/data/volume")
	g.facts.Checkpoint = must(s.Checkpoint(g.ctx, api.CheckpointRequest{Metadata: api.Metadata{"note": "kept"}})).ID

	// Take this checkpoint through E2B's API, which stores the name in the checkpoint's metadata.
	request := must(http.NewRequestWithContext(g.ctx, http.MethodPost, url+"/sandboxes/"+made.ID+"/snapshots", strings.NewReader(`{"name": "noted"}`)))
	request.Header.Set("X-API-Key", formats.TestKey)
	response, err := http.DefaultClient.Do(request)
	check(err)
	defer response.Body.Close()
	var named struct{ SnapshotID string }
	check(json.NewDecoder(response.Body).Decode(&named))
	g.facts.RawCheckpoint = named.SnapshotID

	write("paused", "/scratch", "/data/volume")
	must(s.Pause(g.ctx))
}

func (g *generator) keys(c *client.Client) {
	g.facts.APIKey = must(c.CreateKey(g.ctx, api.KeyRequest{
		Org: "acme", Name: "test key", Email: "test@example.com", Scopes: []api.Scope{api.ScopeSandboxes},
		Quota: api.Quota{MaxSandboxes: 2, MaxMemory: "1Gi", RequestsPerMinute: 600},
	})).Token
	revoked := must(c.CreateKey(g.ctx, api.KeyRequest{Name: "revoked test key"}))
	g.facts.RevokedKey = revoked.Token
	check(c.RevokeKey(g.ctx, revoked.ID))
}
