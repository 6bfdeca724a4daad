package fleet

import (
	"context"
	"time"

	"google.golang.org/grpc"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/kube/rpc"
)

// link is a connection to one forkd pod.
type link struct {
	address string
	client  node.Client
	end     context.CancelFunc
}

// connect opens a link to a node's forkd, and starts to watch its reports. The caller must hold f.mu.
func (f *Fleet) connect(name, address string) error {
	conn, err := rpc.Dial(address, f.secure)
	if err != nil {
		return err
	}
	ctx, end := context.WithCancel(f.life)
	f.links[name] = &link{address, node.NewClient(conn, name), end}
	go f.watch(ctx, name, f.links[name], conn)
	return nil
}

// watch applies a node's updates to its member until ctx ends. While the stream is broken, the member does not answer.
// A link that has been replaced no longer changes the member.
func (f *Fleet) watch(ctx context.Context, name string, l *link, conn *grpc.ClientConn) {
	defer conn.Close()
	for ; ctx.Err() == nil; time.Sleep(rewatchDelay) {
		var last node.Report
		err := l.client.Watch(ctx, func(update node.Update) error {
			report := update.Onto(last)
			last = report
			f.update(name, func(m *Member) {
				if f.links[name] != l {
					return
				} else if !m.Answers() {
					f.log.Info("connected to a node", "node", name, "isolation", report.Isolation)
				}
				m.Client, m.Report, m.Touched, m.flushed = l.client, &report, update.Touched(), update.Flushed
			})
			return nil
		})
		f.update(name, func(m *Member) {
			if f.links[name] != l || err == nil {
				return
			} else if m.Answers() && ctx.Err() == nil {
				f.log.Warn("a node has stopped answering", "node", name, "error", err)
			}
			m.Client, m.Report, m.unreachableCause = nil, nil, api.AsError(err).Cause
		})
	}
}
