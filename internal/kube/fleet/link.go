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

// connect needs the lock.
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

func (f *Fleet) watch(ctx context.Context, name string, l *link, conn *grpc.ClientConn) {
	defer conn.Close()
	for ; ctx.Err() == nil; time.Sleep(rewatch) {
		var last node.Report
		err := l.client.Watch(ctx, func(update node.Update) error {
			report := update.Onto(last)
			last = report
			f.update(name, func(m *Member) {
				if f.links[name] != l {
					return
				} else if !m.Answers() {
					f.log.Info("a node answers", "node", name, "isolation", report.Isolation)
				}
				m.Client, m.Holds, m.Touched, m.flushed = l.client, &report, update.Touched(), update.Flushed
			})
			return nil
		})
		f.update(name, func(m *Member) {
			if f.links[name] != l || err == nil {
				return
			} else if m.Answers() && ctx.Err() == nil {
				f.log.Warn("a node is silent", "node", name, "error", err)
			}
			m.Client, m.Holds, m.silence = nil, nil, api.AsError(err).Cause
		})
	}
}
