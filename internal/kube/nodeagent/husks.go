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

// Husks implements machine.Husks. For each VM that needs a pod, it puts a request with a secret ticket into the node's report.
// The controller creates the pod. When the pod connects and sends that ticket, Husks gives it to the VM.
type Husks struct {
	// Dir is the folder of the socket that husks connect to. The device plugin mounts it into each husk pod.
	Dir        string
	overcommit float64
	listener   *net.UnixListener
	log        *slog.Logger

	mu sync.Mutex
	// waiting has the VMs that have no pod yet, by husk id.
	waiting map[string]*waiter
	// changed is closed, and replaced, when waiting changes.
	changed chan struct{}
}

// waiter is a VM that waits for its husk.
type waiter struct {
	node.HuskRequest
	// Either husk or refusal is set once done is closed.
	husk    *jail.Husk
	refusal error
	done    chan struct{}
}

// OpenHusks listens for husks on a socket in dir, until Close.
func OpenHusks(dir string, overcommit float64, log *slog.Logger) (*Husks, error) {
	path := filepath.Join(dir, node.HuskSocket)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	// Husks run as another user, so the umask must not narrow the folder's mode or the socket's.
	if err := os.Chmod(dir, 0o755); err != nil {
		return nil, err
	}
	if err := os.RemoveAll(path); err != nil {
		return nil, err
	}
	listener, err := net.ListenUnix("unixpacket", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o666); err != nil {
		listener.Close()
		return nil, err
	}
	h := &Husks{Dir: dir, overcommit: overcommit, listener: listener, log: log, waiting: map[string]*waiter{}, changed: make(chan struct{})}
	go h.accept()
	return h, nil
}

// Close stops listening.
func (h *Husks) Close() { h.listener.Close() }

func (h *Husks) accept() {
	for {
		conn, err := h.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(100 * time.Millisecond) // most likely the process is out of file descriptors
			continue
		}
		go h.match(conn)
	}
}

// match reads a new husk's ticket, and gives the husk to the VM with that ticket. It hangs up if no such VM is waiting.
func (h *Husks) match(conn *net.UnixConn) {
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
	husk, ticket, err := jail.AcceptHusk(conn)
	if err != nil {
		h.log.Warn("refusing a husk", "error", err)
		conn.Close()
		return
	}
	hasTicket := func(_ string, w *waiter) bool {
		return subtle.ConstantTimeCompare([]byte(w.Ticket), []byte(ticket)) == 1
	}
	if !h.endWait(hasTicket, husk, nil) {
		conn.Close()
	}
}

// refuse fails the VM that waits for the husk with this id, if it is still waiting.
func (h *Husks) refuse(name string, why error) {
	h.endWait(func(candidate string, _ *waiter) bool { return candidate == name }, nil, why)
}

// endWait gives a husk, or a refusal, to the waiter that matches. It reports whether any waiter matched.
func (h *Husks) endWait(matches func(string, *waiter) bool, husk *jail.Husk, refusal error) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for name, w := range h.waiting {
		if matches(name, w) {
			w.husk, w.refusal = husk, refusal
			close(w.done)
			delete(h.waiting, name)
			h.announce()
			return true
		}
	}
	return false
}

// announce signals that the set of waiters has changed. The caller must hold h.mu.
func (h *Husks) announce() {
	close(h.changed)
	h.changed = make(chan struct{})
}

// wanted returns the pods that VMs wait for, and a channel that is closed when that set changes.
func (h *Husks) wanted() (wants map[string]node.HuskRequest, changed <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	wants = map[string]node.HuskRequest{}
	for name, w := range h.waiting {
		wants[name] = w.HuskRequest
	}
	return wants, h.changed
}

// In implements machine.Husks.
func (h *Husks) In(namespace string) jail.HuskProvider {
	return func(ctx context.Context, name string, spec jail.Spec) (*jail.Husk, error) {
		w := &waiter{HuskRequest: h.requestFor(namespace, spec), done: make(chan struct{})}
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
		return w.husk, w.refusal
	}
}

// requestFor sizes a VM's pod. The memory request is the share that the VM is expected to use alone, which is also what the engine reserves for it.
// Pages that the VM shares with other VMs count against the node instead.
func (h *Husks) requestFor(namespace string, spec jail.Spec) node.HuskRequest {
	const mebibyte = 1 << 20
	cpu := spec.Limits.CPUs * 1000
	// CPU is divided by the overcommit ratio twice, because a guest leaves far more of its CPU idle than of its memory.
	request := node.Amount{MilliCPU: int64(cpu / h.overcommit / h.overcommit), MemoryBytes: int64(float64(spec.GuestBytes)/h.overcommit) / mebibyte * mebibyte}
	limit := node.Amount{MilliCPU: int64(cpu), MemoryBytes: spec.Limits.MemoryBytes + spec.BurstBytes}
	return node.HuskRequest{Namespace: namespace, Ticket: rand.Text(), Request: request, Limit: limit}
}
