package e2b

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
	// maxUnread bounds the weight of the changes that wait for a watcher's next poll.
	maxUnread = 4 << 20
	// watcherPatience is how long a watcher lasts without a poll.
	watcherPatience = time.Hour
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

// watch calls started once it watches an absolute path, and then tell for each change.
func (v *visit) watch(ctx context.Context, request pathRequest, started func() error, tell func(change) error) error {
	return v.guest.Watch(ctx, request.Path, request.Recursive, func(event api.Event) error {
		if event.Change == nil {
			return started()
		} else if event.Change.Op == "overflow" {
			return changesLost()
		}
		told := change{Name: event.Change.Path, Type: "EVENT_TYPE_" + strings.ToUpper(event.Change.Op)}
		if request.IncludeEntry && event.Change.Op != "remove" && event.Change.Op != "rename" {
			told.Entry, _ = v.stat(ctx, path.Join(request.Path, told.Name)) // it may be gone again
		}
		return tell(told)
	})
}

func watchDir(ctx context.Context, v *visit, request pathRequest, send func(any) error) (err error) {
	if request.Path, err = v.absolute(ctx, request.Path); err != nil {
		return err
	}
	v.NoteFile(request.Path, "")
	return v.watch(ctx, request, func() error { return send(map[string]none{"start": {}}) }, func(c change) error {
		return send(map[string]change{"filesystem": c})
	})
}

// watcher is a watch that is polled.
type watcher struct {
	// idle removes it when it fires.
	idle *time.Timer

	mu      sync.Mutex
	unread  []change
	weight  int
	failure error
}

func (w *watcher) keep(c change) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.weight += c.weight(); w.weight > maxUnread {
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

// take tells of a failure only after all that came before it.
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

func (a *API) createWatcher(ctx context.Context, v *visit, request pathRequest) (any, error) {
	w := &watcher{idle: time.NewTimer(watcherPatience)}
	id, added := a.watchers.add(v.id, maxWatchers, w)
	if !added {
		return nil, api.NewError(api.CodeRateLimited, "too many watchers", fmt.Sprintf("the sandbox has %d", maxWatchers), "Stop one.")
	}
	started, ended := make(chan struct{}), make(chan error, 1)
	a.background(ctx, func(ctx context.Context) {
		defer a.watchers.remove(id)
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		a.working.Go(func() {
			err := a.feed(ctx, &visit{id: v.id}, request, started, w)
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

// feed enters the sandbox anew, since it outlasts the call that asked for it.
func (a *API) feed(ctx context.Context, v *visit, request pathRequest, started chan<- struct{}, w *watcher) (err error) {
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	if v.guest, err = a.guests.Guest(ctx, v.id); err != nil {
		return err
	}
	return v.watch(ctx, request, func() error { close(started); return nil }, w.keep)
}

func (a *API) findWatcher(v *visit, request watcherRequest) (*watcher, error) {
	if w, found := a.watchers.get(v.id, request.WatcherID); found {
		return w, nil
	}
	return nil, api.NewError(api.CodeNotFound, "no such watcher", "it was stopped, or not polled for an hour, or the server has restarted", "Watch the folder again.")
}

func (a *API) watcherEvents(_ context.Context, v *visit, request watcherRequest) (any, error) {
	w, err := a.findWatcher(v, request)
	if err != nil {
		return nil, err
	}
	w.idle.Reset(watcherPatience)
	time.Sleep(settleTime)
	events, err := w.take()
	return map[string][]change{"events": events}, err
}

func (a *API) removeWatcher(_ context.Context, v *visit, request watcherRequest) (none, error) {
	w, err := a.findWatcher(v, request)
	if err == nil {
		a.watchers.remove(request.WatcherID)
		w.idle.Reset(0)
	}
	return none{}, err
}
