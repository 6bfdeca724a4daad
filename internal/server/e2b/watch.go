package e2b

// This file has the two ways in which the SDKs watch a folder: as a stream, and through a watcher that they poll.

import (
	"context"
	"fmt"
	"path"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/api"
)

const (
	maxWatchers = 64
	// maxUnread limits the total weight, roughly in bytes, of the changes that wait for a watcher's next poll.
	maxUnread = 4 << 20
	// watcherIdleTimeout is how long a watcher lasts without a poll.
	watcherIdleTimeout = time.Hour
	// settleTime is how long a poll waits for a change that may be on its way from the guest.
	settleTime = 100 * time.Millisecond
)

type change struct {
	Name  string `json:"name"`
	Type  string `json:"type"`
	Entry *entry `json:"entry,omitempty"`
}

func (c change) weight() int {
	if c.Entry == nil {
		return entryOverhead + len(c.Name)
	}
	return len(c.Name) + c.Entry.weight
}

func changesLost() error {
	return api.NewError(api.CodeConflict, "the watch has ended", "changes came faster than they were read", "List the folder, and watch it again.")
}

// watch watches the request's path, which must be absolute. It calls started once the watch is in place, and then tell for each change.
func (call *sandboxCall) watch(ctx context.Context, request pathRequest, started func() error, tell func(change) error) error {
	return call.guest.Watch(ctx, request.Path, request.Recursive, func(event api.Event) error {
		if event.Change == nil {
			return started()
		} else if event.Change.Op == "overflow" {
			return changesLost()
		}
		told := change{Name: event.Change.Path, Type: "EVENT_TYPE_" + strings.ToUpper(event.Change.Op)}
		if request.IncludeEntry && event.Change.Op != "remove" && event.Change.Op != "rename" {
			told.Entry, _ = call.stat(ctx, path.Join(request.Path, told.Name)) // the file may already be gone
		}
		return tell(told)
	})
}

func watchDir(ctx context.Context, call *sandboxCall, request pathRequest, send func(any) error) (err error) {
	if request.Path, err = call.absolute(ctx, request.Path); err != nil {
		return err
	}
	call.NoteFile(request.Path, "")
	return call.watch(ctx, request, func() error { return send(map[string]none{"start": {}}) }, func(c change) error {
		return send(map[string]change{"filesystem": c})
	})
}

// watcher keeps the changes of a watch until the SDK polls for them.
type watcher struct {
	// idle removes the watcher when it fires.
	idle *time.Timer

	mu      sync.Mutex
	unread  []change
	weight  int
	failure error
}

func (w *watcher) keep(c change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.weight += c.weight()
	if w.weight > maxUnread {
		return changesLost()
	}
	w.unread = append(w.unread, c)
	return nil
}

func (w *watcher) fail(err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failure = err
}

// take returns the unread changes. It reports a failure of the watch only once all earlier changes have been read.
func (w *watcher) take() ([]change, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.unread) == 0 && w.failure != nil {
		return nil, api.NewError(api.CodeConflict, "the watch has ended", api.AsError(w.failure).Cause, "List the folder, and watch it again.")
	}
	taken := append([]change{}, w.unread...)
	w.unread, w.weight = nil, 0
	return taken, nil
}

type watcherRequest struct {
	WatcherID string `json:"watcherId"`
}

func (a *API) createWatcher(ctx context.Context, call *sandboxCall, request pathRequest) (any, error) {
	w := &watcher{idle: time.NewTimer(watcherIdleTimeout)}
	id, added := a.watchers.add(call.id, maxWatchers, w)
	if !added {
		return nil, api.NewError(api.CodeRateLimited, "too many watchers", fmt.Sprintf("the sandbox has %d watchers", maxWatchers), "Stop one of them.")
	}
	started, ended := make(chan struct{}), make(chan error, 1)
	a.background(ctx, func(ctx context.Context) {
		defer a.watchers.remove(id)
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		a.working.Go(func() {
			err := a.runWatcher(ctx, &sandboxCall{id: call.id}, request, started, w)
			w.fail(err)
			ended <- err
		})
		select {
		case <-w.idle.C:
		case <-ctx.Done():
		}
	})
	select {
	case <-started:
		return watcherRequest{id}, nil
	case err := <-ended:
		w.idle.Reset(0)
		return watcherRequest{id}, err
	}
}

// runWatcher fills a watcher with changes. It gets its own access to the guest, because it outlives the call that created the watcher.
func (a *API) runWatcher(ctx context.Context, call *sandboxCall, request pathRequest, started chan<- struct{}, w *watcher) (err error) {
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	if call.guest, err = a.guests.Guest(ctx, call.id); err != nil {
		return err
	}
	return call.watch(ctx, request, func() error { close(started); return nil }, w.keep)
}

func (a *API) findWatcher(call *sandboxCall, request watcherRequest) (*watcher, error) {
	if w, found := a.watchers.get(call.id, request.WatcherID); found {
		return w, nil
	}
	return nil, api.NewError(api.CodeNotFound, "no such watcher", "it was stopped, or not polled for an hour, or the server has restarted", "Watch the folder again.")
}

func (a *API) watcherEvents(_ context.Context, call *sandboxCall, request watcherRequest) (any, error) {
	w, err := a.findWatcher(call, request)
	if err != nil {
		return nil, err
	}
	w.idle.Reset(watcherIdleTimeout)
	time.Sleep(settleTime)
	events, err := w.take()
	return map[string][]change{"events": events}, err
}

func (a *API) removeWatcher(_ context.Context, call *sandboxCall, request watcherRequest) (none, error) {
	w, err := a.findWatcher(call, request)
	if err == nil {
		a.watchers.remove(request.WatcherID)
		w.idle.Reset(0)
	}
	return none{}, err
}
