package nodeagent

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/vmm/jail"
)

// Husks implements engine.Husks. It reports what pods it wants, and takes each one that shows its ticket.
type Husks struct {
	// Dir has the socket, and is what the device plugin mounts into pods.
	Dir        string
	overcommit float64
	listener   *net.UnixListener
	log        *slog.Logger

	mu      sync.Mutex
	waiting map[string]*waiter
	// changed is closed, and replaced, when waiting changes.
	changed chan struct{}
}

type waiter struct {
	node.Want
	// One of them is set once done is closed.
	cell    *jail.Husk
	refusal error
	done    chan struct{}
}

// OpenHusks listens in a folder, until Close.
func OpenHusks(dir string, overcommit float64, log *slog.Logger) (*Husks, error) {
	path := filepath.Join(dir, node.HuskSocket)
	if err := errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o755), os.RemoveAll(path)); err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	h := &Husks{Dir: dir, overcommit: overcommit, listener: listener, log: log, waiting: map[string]*waiter{}, changed: make(chan struct{})}
	go h.accept()
	return h, os.Chmod(path, 0o666)
}

// Close stops listening.
func (h *Husks) Close() { h.listener.Close() }

func (h *Husks) accept() {
	for {
		conn, err := h.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // out of descriptors, most likely
			continue
		}
		go h.greet(conn)
	}
}

func (h *Husks) greet(conn *net.UnixConn) {
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
	cell, ticket, err := jail.AcceptHusk(conn)
	if err != nil {
		h.log.Warn("refusing a husk", "error", err)
	}
	if err != nil || !h.settle(func(_ string, w *waiter) bool {
		return subtle.ConstantTimeCompare([]byte(w.Ticket), []byte(ticket)) == 1
	}, cell, nil) {
		conn.Close()
	}
}

func (h *Husks) refuse(name string, why error) {
	h.settle(func(candidate string, _ *waiter) bool { return candidate == name }, nil, why)
}

// settle ends the wait that matches, and reports whether there was one.
func (h *Husks) settle(match func(string, *waiter) bool, cell *jail.Husk, refusal error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for name, w := range h.waiting {
		if match(name, w) {
			w.cell, w.refusal = cell, refusal
			close(w.done)
			delete(h.waiting, name)
			h.announce()
			return true
		}
	}
	return false
}

// announce needs the lock.
func (h *Husks) announce() {
	close(h.changed)
	h.changed = make(chan struct{})
}

func (h *Husks) wanted() (wants map[string]node.Want, changed <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wants = map[string]node.Want{}
	for name, w := range h.waiting {
		wants[name] = w.Want
	}
	return wants, h.changed
}

// In implements engine.Husks.
func (h *Husks) In(namespace string) jail.HuskProvider {
	return func(ctx context.Context, name string, spec jail.Spec) (*jail.Husk, error) {
		w := &waiter{Want: h.want(namespace, spec), done: make(chan struct{})}
		h.mu.Lock()
		h.waiting[name] = w
		h.announce()
		h.mu.Unlock()
		select {
		case <-w.done:
		case <-ctx.Done():
			h.refuse(name, context.Cause(ctx))
		case <-time.After(jail.MaxHuskWait):
			h.refuse(name, api.NewError(api.CodeNoCapacity, "no pod for the VM", fmt.Sprintf("its husk did not start within %s", jail.MaxHuskWait),
				fmt.Sprintf("Check that the controller runs, and see `kubectl -n %s get events`.", namespace)))
		}
		<-w.done
		return w.cell, w.refusal
	}
}

// want asks for what a VM is expected to own, which is what the engine commits it. The pages that it shares are the node's.
func (h *Husks) want(namespace string, spec jail.Spec) node.Want {
	const mebibyte = 1 << 20
	cpu := spec.Limits.CPUs * 1000
	// A guest leaves its CPU alone far more than its memory.
	request := node.Amount{MilliCPU: int64(cpu / h.overcommit / h.overcommit), MemoryBytes: int64(float64(spec.GuestBytes)/h.overcommit) / mebibyte * mebibyte}
	return node.Want{Namespace: namespace, Ticket: rand.Text(), Request: request, Limit: node.Amount{MilliCPU: int64(cpu), MemoryBytes: spec.Limits.MemoryBytes + spec.BurstBytes}}
}
