package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/process"
)

// fullSnapshot returns the pause when the VMM saves a whole guest by itself, at its fastest: into memory, and with no cap on bandwidth.
// The drivers never save a guest that way, so this file speaks to the VMM directly.
func (b *bare) fullSnapshot(prepare string) float64 {
	detached := b.newVM()
	b.exec(detached.Client, "/bin/sh", "-c", prepare)
	detached.Detach(context.Canceled)
	defer func() { check(process.Reclaim(detached.Dir)) }()
	machine := must(b.Drivers[0].Adopt(detached.Dir))
	defer machine.Detach()

	var agentConn net.Conn
	agent := guest.New(func(ctx context.Context) (_ net.Conn, err error) {
		agentConn, err = machine.Dial(ctx)
		return agentConn, err
	})
	defer agent.Close(context.Canceled)
	must(agent.Await(b.ctx))
	var save func()
	if b.Platform().VMM == firecracker.Name {
		save = b.saveFirecracker(detached.Dir, func() { agentConn.Close() })
	} else {
		save = b.saveQEMU(detached.Dir)
	}
	b.settle()
	return float64(must(agent.WhileFrozen(b.ctx, false, func() error { save(); return nil })).Microseconds()) / 1000
}

// saveFirecracker returns a function that saves the guest. A snapshot breaks Firecracker's vsock connections, so it closes the agent's too.
func (b *bare) saveFirecracker(dir string, closeAgentConn func()) func() {
	api := b.dialFirecracker(workDirOf(dir))
	return func() {
		defer api.Close()
		api.saveFull("out")
		closeAgentConn()
	}
}

// saveQEMU returns a function that saves the guest by migrating it to a file.
func (b *bare) saveQEMU(dir string) func() {
	conn := must(unixsock.Dial(b.ctx, filepath.Join(dir, "qmp.sock")))
	replies := json.NewDecoder(conn)
	send := func(command, arguments string, rights []byte) string {
		_, _, err := conn.WriteMsgUnix(fmt.Appendf(nil, `{"execute": %q, "arguments": {%s}}`, command, arguments), rights, nil)
		check(err)
		for {
			var reply struct{ Return, Error json.RawMessage }
			check(replies.Decode(&reply))
			if reply.Error != nil {
				check(fmt.Errorf("%s: %s", command, reply.Error))
			} else if reply.Return != nil {
				return string(reply.Return)
			}
		}
	}
	output := must(os.Create(filepath.Join(dir, "full")))
	defer output.Close()
	send("qmp_capabilities", "", nil)
	send("migrate-set-parameters", `"max-bandwidth": 1099511627776`, nil)
	send("getfd", `"fdname": "full"`, syscall.UnixRights(int(output.Fd())))
	return func() {
		defer conn.Close()
		send("stop", "", nil)
		send("migrate", `"uri": "fd:full"`, nil)
		for !strings.Contains(send("query-status", "", nil), "postmigrate") {
			time.Sleep(time.Millisecond)
		}
		send("cont", "", nil)
	}
}
