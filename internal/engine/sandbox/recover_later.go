package sandbox

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/tasks"
)

// What could not be recovered at the start is tried again, because the cause may pass or be mended. The delay doubles each time.
const (
	firstRecoveryRetry   = time.Second
	longestRecoveryRetry = 30 * time.Second
)

// unreadableFolders are the folders that hold a sandbox which cannot be listed, by path. It is safe for concurrent use.
type unreadableFolders struct {
	mu    sync.Mutex
	byDir map[string]registry.Folder
}

// put reports whether the folder is new to the set.
func (u *unreadableFolders) put(folder registry.Folder) (isNew bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.byDir == nil {
		u.byDir = map[string]registry.Folder{}
	}
	_, known := u.byDir[folder.Dir]
	u.byDir[folder.Dir] = folder
	return !known
}

func (u *unreadableFolders) remove(dir string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.byDir, dir)
}

func (u *unreadableFolders) list() []registry.Folder {
	u.mu.Lock()
	defer u.mu.Unlock()
	return slices.SortedFunc(maps.Values(u.byDir), func(a, b registry.Folder) int { return strings.Compare(a.Dir, b.Dir) })
}

func (u *unreadableFolders) isEmpty() bool { return len(u.list()) == 0 }

// leaveAlone notes a folder whose record or snapshot cannot be read.
func (s *Service) leaveAlone(folder registry.Folder, failure error) {
	folder.Failure = failure
	if s.unreadable.put(folder) {
		s.log.Warn("leaving a sandbox alone, because its files cannot be read", "folder", folder.Dir, "error", failure)
	}
}

// Problems reports the sandboxes that this daemon has had to leave alone.
func (s *Service) Problems() (problems []api.Problem) {
	for _, folder := range s.unreadable.list() {
		remedy := "Restore the file from a backup; the daemon keeps trying. To give the sandbox up, remove its " + registry.RecordFile + " and restart the daemon."
		if errors.Is(folder.Failure, jsonfile.ErrNewer) {
			remedy = "Upgrade mitos."
		}
		problems = append(problems, api.Problem{What: "the sandbox in " + folder.Dir, Cause: folder.Failure.Error(), Remediation: remedy})
	}
	for _, sb := range s.unadopted() {
		failure := api.AsError(sb.CheckRuns())
		problems = append(problems, api.Problem{What: "the VM of the sandbox " + sb.ID, Cause: failure.Cause, Remediation: failure.Remediation})
	}
	return problems
}

func (s *Service) unadopted() []*registry.Sandbox {
	return slices.DeleteFunc(s.registry.All(), func(sb *registry.Sandbox) bool { return sb.Phase != lifecycle.Unadopted })
}

// retryRecovery runs until every sandbox is recovered, or ctx ends. It calls allReadable once no folder is unreadable any more.
func (s *Service) retryRecovery(ctx context.Context, allReadable func()) {
	allReadable = sync.OnceFunc(allReadable)
	for delay := firstRecoveryRetry; len(s.Problems()) > 0 && tasks.Sleep(ctx, delay); delay = min(2*delay, longestRecoveryRetry) {
		for _, folder := range s.unreadable.list() {
			s.retryReading(folder)
		}
		if s.unreadable.isEmpty() {
			allReadable()
		}
		for _, sb := range s.unadopted() {
			s.logFailure(ctx, sb.ID, "cannot adopt a sandbox's VM", s.retryAdoption(ctx, sb.ID))
		}
	}
}

func (s *Service) retryReading(folder registry.Folder) {
	record, err := s.options.Records.Read(folder.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		s.unreadable.remove(folder.Dir) // the operator has given it up, and the next daemon removes the rest
		return
	}
	// Only a whole survey can judge these cases.
	if _, unlisted := s.registry.Find(record.ID); err == nil && (unlisted == nil || len(record.UnfinishedFork) > 0) {
		err = errors.New("its record can be read again, but the daemon must be restarted to use it")
	}
	if err != nil {
		s.leaveAlone(folder, err)
		return
	}
	folder.Record = record
	if sb := s.open(folder); sb != nil {
		s.registry.Add(sb)
		s.unreadable.remove(folder.Dir)
	}
}

func (s *Service) retryAdoption(ctx context.Context, id string) error {
	return s.registry.Operate(ctx, id, func(sb *registry.Sandbox) error {
		if sb.Phase != lifecycle.Unadopted {
			return nil
		}
		// The adoption is part of the update, so that a termination finds the VM either adopted or not.
		_, err := s.registry.Update(id, registry.DoNotStore, func(sb *registry.Sandbox) error {
			s.adopt(sb)
			return nil
		})
		return err
	})
}
