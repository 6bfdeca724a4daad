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
		remedy := "Mend the cause, for instance by restoring the file from a backup; the daemon keeps trying. " +
			"To destroy the sandbox with its files, remove its " + registry.RecordFile + " and restart the daemon."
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
			s.retryReading(ctx, folder)
		}
		if s.unreadable.isEmpty() {
			allReadable()
		}
		for _, sb := range s.unadopted() {
			s.logFailure(ctx, sb.ID, "cannot adopt a sandbox's VM", s.retryAdoption(ctx, sb.ID))
		}
	}
}

func (s *Service) retryReading(ctx context.Context, folder registry.Folder) {
	record, err := s.options.Records.Read(folder.Dir)
	if errors.Is(err, fs.ErrNotExist) {
		s.unreadable.remove(folder.Dir) // the operator has given it up, and the next daemon removes the rest
		return
	}
	if err != nil {
		s.leaveAlone(folder, err)
		return
	}
	served, err := s.registry.Find(record.ID)
	isServed := err == nil
	if isServed && served.Generation <= record.Generation {
		s.leaveAlone(folder, errors.New("its record has the id of another sandbox, "+record.ID))
		return
	}
	// The folder is of no use if its sandbox has gone on in another folder, or is the first child of a fork that never finished.
	if isServed || len(record.UnfinishedFork) > 0 {
		s.unreadable.remove(folder.Dir)
		s.logFailure(ctx, record.ID, "cannot remove a leftover", s.removeLeftovers([]registry.Folder{{Dir: folder.Dir, Paused: folder.Paused}}))
		return
	}
	folder.Record = record
	if sb := s.open(folder, len(s.unreadable.list()) > 1); sb != nil {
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
		s.wakeSpaceBound() // the loss was reported before the sandbox was listed as lost
		return err
	})
}
