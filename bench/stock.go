package main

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
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/firecracker"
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

// saveFull writes a Full snapshot into a folder, which is relative to Firecracker's own.
func (f firecrackerAPI) saveFull(folder string) {
	f.send("PATCH /vm", `{"state": "Paused"}`)
	f.send("PUT /snapshot/create", fmt.Sprintf(`{"snapshot_type": "Full", "snapshot_path": "%s/devices", "mem_file_path": "%[1]s/memory"}`, folder))
	f.send("PATCH /vm", `{"state": "Resumed"}`)
}

func workDirOf(machineDir string) string {
	return must(filepath.Glob(filepath.Join(machineDir, "*", "vm", "root")))[0]
}

// againstStock compares with Firecracker used the usual way: a Full snapshot, a copy of the disk, and a load.
// A fork takes all three steps, a checkpoint the first two, and a rollback the last two.
func (l *lab) againstStock(fork, checkpoint, rollback expense) (rows []row) {
	if l.bare.Platform().VMM != firecracker.Name {
		return nil
	}
	var save, copyDisk, load expense
	for range l.few() {
		l.bare.stockFork(&save, &copyDisk, &load)
	}
	compare := func(name string, ours expense, steps ...expense) {
		var milliseconds, written float64
		for _, step := range steps {
			milliseconds, written = milliseconds+step.time().P50, written+step.written().P50
		}
		rows = append(rows,
			reported(name+", 256 MiB on its disk: time", ours.time(), "stock Firecracker", summary{milliseconds, milliseconds, l.few(), "ms"}),
			reported(name+", 256 MiB on its disk: written", ours.written(), "stock Firecracker", summary{written, written, l.few(), "MiB"}))
	}
	compare("Fork", fork, save, copyDisk, load)
	compare("Checkpoint", checkpoint, save, copyDisk)
	compare("Rollback", rollback, copyDisk, load)
	return rows
}

func (b *bare) stockFork(save, copyDisk, load *expense) {
	parent := must(b.Restore(b.ctx, b.newDir(), b.template, guest.Identity{}))
	defer destroy(parent)
	b.exec(parent.Client, "/bin/sh", "-c", fillDisk(256))
	work, disk := workDirOf(parent.Dir), vmm.DiskName(0)
	child := filepath.Join(work, "child")
	check(os.Mkdir(child, 0o777))
	check(os.Chmod(child, 0o777))
	check(vmm.Link(parent.Dir, child, vmm.RootFile))

	api := b.dialFirecracker(work)
	defer api.Close()
	must(parent.Freeze(b.ctx, false))
	b.spend(save, func() { api.saveFull("child") })
	b.spend(copyDisk, func() { check(exec.CommandContext(b.ctx, "cp", filepath.Join(parent.Dir, disk), child).Run()) })

	// The snapshot's tap is made in a network of the child's own.
	program := exec.CommandContext(b.ctx, must(firecracker.Find(b.ctx, b.home.Firecracker())).Firecracker, "--api-sock", "api.sock")
	program.Dir, program.SysProcAttr = child, &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET, UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
	}
	b.spend(load, func() {
		check(program.Start())
		b.loadStock(child)
	})
	_ = program.Process.Kill()
	_ = program.Wait()
}

// loadStock returns once the guest has run a command.
func (b *bare) loadStock(work string) {
	api := b.dialFirecracker(work)
	defer api.Close()
	api.send("PUT /snapshot/load", `{"snapshot_path": "devices", "mem_backend": {"backend_type": "File", "backend_path": "memory"}, "resume_vm": true}`)
	agent := guest.New(func(ctx context.Context) (net.Conn, error) {
		conn, err := unixsock.Dial(ctx, filepath.Join(work, "vsock.sock"))
		if err != nil {
			return nil, err
		}
		if _, err := fmt.Fprintf(conn, "CONNECT %d\n", protocol.VsockPort); err != nil {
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
