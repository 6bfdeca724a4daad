// Package agent is the program that runs as PID 1 in every guest. It prepares the system, and then serves the host's calls.
//
// It must stay a small static executable under a plain `go install`. So it must not import net or os/user, even indirectly.
package agent

import (
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/vmm/channel"
)

type agent struct {
	server    *server
	workload  *workload
	processes *processTable
	files     *fileTable
	disks     disks
	client    atomic.Uint64
}

// Run serves the host for the life of the VM. It returns only if the guest cannot be set up.
func Run() error {
	// Catch these signals, so that `kill 1` does not end the VM. Ignoring them would not do, because children would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM,
		syscall.SIGABRT, syscall.SIGILL, syscall.SIGTRAP, syscall.SIGBUS, syscall.SIGFPE, syscall.SIGSEGV, syscall.SIGSYS)
	if err := boot(); err != nil {
		return err
	}
	workload, err := newWorkload()
	if err != nil {
		return err
	}
	files := newFileTable()
	a := &agent{server: newServer(), workload: workload, processes: newProcessTable(workload, files), files: files, disks: disks{volumes: map[string]int{}}}
	a.server.handlers = a.handlers()
	if os.Getenv(channel.Variable) == channel.Vsock {
		return serveVsock(a.server)
	}
	return serveSerial(a.server)
}

func (a *agent) handlers() map[protocol.Op]handler {
	return map[protocol.Op]handler{
		// These run in the order in which they arrive. A start must never overlap a freeze:
		// the agent blocks until its new child has called exec, which a frozen child never does.
		protocol.OpHello:     inOrder(query(a.hello)),
		protocol.OpFreeze:    inOrder(action(func() error { return a.setFrozen(true) })),
		protocol.OpThaw:      inOrder(action(func() error { return a.setFrozen(false) })),
		protocol.OpHandshake: inOrder(command(a.handshake)),
		protocol.OpMount:     inOrder(command(a.disks.mountRoot)),
		protocol.OpVolume:    inOrder(command(a.disks.mountVolume)),
		protocol.OpStart:     inOrder(query(a.processes.start)),
		// Sync is ordered so that it is answered during a freeze, when other replies are held back.
		protocol.OpSync: inOrder(action(func() error { syscall.Sync(); return nil })),

		protocol.OpClock:     command(advanceClock),
		protocol.OpVitals:    query(vitals),
		protocol.OpHome:      query(home),
		protocol.OpOutput:    transfer(a.processes.output),
		protocol.OpInput:     transfer(a.processes.input),
		protocol.OpSignal:    command(a.processes.signal),
		protocol.OpForget:    command(a.processes.forget),
		protocol.OpProcesses: query(a.processes.list),
		protocol.OpDetach:    command(a.processes.detach),
		protocol.OpResize:    command(a.processes.resize),

		protocol.OpOpen:    command(a.files.open),
		protocol.OpRead:    transfer(a.files.read),
		protocol.OpCreate:  command(a.files.create),
		protocol.OpBuffer:  command(a.files.buffer),
		protocol.OpWrite:   transfer(a.files.write),
		protocol.OpCommit:  command(a.files.commit),
		protocol.OpClose:   command(a.files.close),
		protocol.OpRemove:  command(remove),
		protocol.OpReadDir: query(readDir),
		protocol.OpMkdir:   command(mkdir),
		protocol.OpStat:    query(stat),
		protocol.OpMove:    command(move),
		protocol.OpLink:    command(link),

		protocol.OpDial:    command(a.files.dial),
		protocol.OpWatch:   command(a.files.watch),
		protocol.OpReceive: transfer(a.files.receive),
		protocol.OpSend:    transfer(a.files.send),
	}
}

// hello drops the state of the previous client when a new client connects.
func (a *agent) hello(request protocol.Hello) (protocol.HelloReply, error) {
	if a.client.Swap(request.Client) != request.Client {
		a.processes.detachAll()
		a.files.closeAll()
	}
	return protocol.HelloReply{Version: protocol.Version}, nil
}

func (a *agent) setFrozen(frozen bool) error {
	defer a.server.holdReplies(frozen)
	return a.workload.setFrozen(frozen)
}

// handshake makes a booted or restored guest unique. If any step fails, the workload stays frozen.
func (a *agent) handshake(request protocol.Handshake) error {
	if err := setClock(request.Time); err != nil {
		return err
	}
	if err := reseed(request.Entropy); err != nil {
		return err
	}
	if !request.Continued {
		if err := setIdentity(request.Hostname, request.MachineID); err != nil {
			return err
		}
		if err := a.processes.reseed(); err != nil {
			return err
		}
	}
	for _, path := range request.Fresh {
		if err := a.disks.empty(path); err != nil {
			return err
		}
	}
	return a.setFrozen(false)
}
