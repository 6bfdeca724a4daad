package main

// This file measures Firecracker used in the usual way, without mitos, as a baseline for forks, checkpoints and rollbacks.

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/channel"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
)

// firecrackerAPI is a connection to a Firecracker's API.
type firecrackerAPI struct {
	net.Conn
	replies *bufio.Reader
}

func (b *bare) dialFirecracker(work string) firecrackerAPI {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		conn, err := unixsock.Dial(b.ctx, filepath.Join(work, "api.sock"))
		if err == nil {
			return firecrackerAPI{conn, bufio.NewReader(conn)}
		} else if time.Now().After(deadline) {
			check(err)
		}
	}
}

func (f firecrackerAPI) send(line, body string) {
	must(fmt.Fprintf(f, "%s HTTP/1.1\r\nContent-Length: %d\r\n\r\n%s", line, len(body), body))
	response, err := http.ReadResponse(f.replies, nil)
	check(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusNoContent {
		check(fmt.Errorf("%s: %s", line, response.Status))
	}
}

// saveFull writes a Full snapshot into a folder, whose path is relative to Firecracker's working folder.
func (f firecrackerAPI) saveFull(folder string) {
	f.send("PATCH /vm", `{"state": "Paused"}`)
	f.send("PUT /snapshot/create", fmt.Sprintf(`{"snapshot_type": "Full", "snapshot_path": "%s/devices", "mem_file_path": "%[1]s/memory"}`, folder))
	f.send("PATCH /vm", `{"state": "Resumed"}`)
}

func workDirOf(machineDir string) string {
	return must(filepath.Glob(filepath.Join(machineDir, "*", "vm", "root")))[0]
}

// stockStep is one step of a fork on stock Firecracker.
type stockStep int

const (
	fullSave stockStep = iota
	diskCopy
	snapshotLoad
)

// againstStock compares an operation with the steps that it takes on stock Firecracker.
func (l *lab) againstStock(name string, ours cost, steps ...stockStep) []row {
	if l.bare.Platform().VMM != firecracker.Name {
		return nil
	}
	for len(l.stock[snapshotLoad].milliseconds) < l.fewSamples() {
		l.bare.stockFork()
	}
	var milliseconds, written float64
	for _, step := range steps {
		milliseconds, written = milliseconds+l.stock[step].time().P50, written+l.stock[step].written().P50
	}
	return []row{
		reported(name+", 256 MiB on its disk: time", ours.time(), "stock Firecracker", summary{milliseconds, milliseconds, l.fewSamples(), "ms"}),
		reported(name+", 256 MiB on its disk: written", ours.written(), "stock Firecracker", summary{written, written, l.fewSamples(), "MiB"}),
	}
}

// stockFork forks a guest on stock Firecracker, and adds a sample of each step.
func (b *bare) stockFork() {
	parent := must(b.Restore(b.ctx, b.newDir(), b.template, guest.Identity{}))
	defer destroy(parent)
	b.exec(parent.Client, "/bin/sh", "-c", fillDisk(256))
	work, child := workDirOf(parent.Dir), must(os.MkdirTemp(b.home.Staging(), "stock-"))
	defer os.RemoveAll(child)
	check(vmm.Link(parent.Dir, child, vmm.RootFile))

	api := b.dialFirecracker(work)
	defer api.Close()
	must(parent.Freeze(b.ctx, false))
	saved := must(os.MkdirTemp(work, ""))
	check(os.Chmod(saved, 0o777))
	b.measureCost(&b.stock[fullSave], func() { api.saveFull(filepath.Base(saved)) })
	check(vmm.Link(saved, child, vmm.MemoryFile, vmm.DevicesFile))
	b.measureCost(&b.stock[diskCopy], func() {
		check(exec.CommandContext(b.ctx, "cp", filepath.Join(parent.Dir, vmm.DiskName(0)), child).Run())
	})

	// The child gets its own network namespace, in which Firecracker makes the tap device that the snapshot names.
	program := exec.CommandContext(b.ctx, must(firecracker.Find(b.ctx, b.home.Firecracker())).Firecracker, "--api-sock", "api.sock")
	program.Dir, program.SysProcAttr = child, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if !jail.Privileged() {
		program.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		program.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	}
	b.measureCost(&b.stock[snapshotLoad], func() {
		check(program.Start())
		b.loadStock(child)
	})
	_ = program.Process.Kill()
	_ = program.Wait()
}

// loadStock loads the snapshot in a folder, and returns once the guest has run a command.
func (b *bare) loadStock(work string) {
	api := b.dialFirecracker(work)
	defer api.Close()
	api.send("PUT /snapshot/load", `{"snapshot_path": "devices", "mem_backend": {"backend_type": "File", "backend_path": "memory"}, "resume_vm": true}`)
	agent := guest.New(func(ctx context.Context) (net.Conn, error) {
		conn, err := unixsock.Dial(ctx, filepath.Join(work, "vsock.sock"))
		if err != nil {
			return nil, err
		}
		if _, err := fmt.Fprintf(conn, "CONNECT %d\n", channel.VsockPort); err != nil {
			return nil, err
		}
		_, err = bufio.NewReader(conn).ReadString('\n')
		return conn, err
	})
	defer agent.Close(context.Canceled)
	must(agent.Await(b.ctx))
	check(agent.Handshake(b.ctx, guest.Identity{Hostname: "stock"}))
	b.exec(agent, noop)
}
