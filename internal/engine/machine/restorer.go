package machine

import (
	"context"
	"log/slog"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/telemetry/span"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
)

// Restorer limits how many restores run at once, and repeats a restore whose guest crashed. Creates, forks and pools share one Restorer.
type Restorer struct {
	host  Host
	log   *slog.Logger
	slots chan struct{}
}

// NewRestorer returns a Restorer that runs up to parallel restores at once.
func NewRestorer(host Host, parallel int, log *slog.Logger) *Restorer {
	return &Restorer{host: host, log: log, slots: make(chan struct{}, parallel)}
}

// Restore describes one restore.
type Restore struct {
	From          *snapshot.Snapshot
	As            guest.Identity
	HuskNamespace string
	// TakePrestarted returns a prestarted VMM, or nil if there is none. If the field is nil, a new VMM is always started.
	TakePrestarted func(Kind) Prestarted
}

// Kind returns the kind of prestarted VMM that can serve the restore.
func (r Restore) Kind() Kind { return Kind{r.From.Platform, r.From.Shape, r.HuskNamespace} }

// Restore resumes a snapshot in a new VM.
func (r *Restorer) Restore(ctx context.Context, request Restore) (restored Machine, err error) {
	ctx, end := span.Begin(ctx, "restore")
	defer end(&err)
	select {
	case r.slots <- struct{}{}:
		defer func() { <-r.slots }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	restored, err = r.firstTry(ctx, request)
	// No caller has seen the guest yet, so a guest that crashed or was killed on the way can safely be started again.
	if vm.Crashed(err) && !request.From.Handover.Taken() {
		r.log.Warn("restoring again", "error", err)
		restored, err = r.host.Restore(ctx, request.From, request.As, request.HuskNamespace)
	}
	if err != nil {
		return nil, err
	}
	span.Note(ctx, "sandbox", ID(restored))
	return restored, nil
}

func (r *Restorer) firstTry(ctx context.Context, request Restore) (Machine, error) {
	if request.TakePrestarted != nil {
		if prestarted := request.TakePrestarted(request.Kind()); prestarted != nil {
			return prestarted.Restore(ctx, request.From, request.As)
		}
	}
	return r.host.Restore(ctx, request.From, request.As, request.HuskNamespace)
}
