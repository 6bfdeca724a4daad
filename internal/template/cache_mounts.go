package template

import (
	"archive/tar"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/pipe"
)

// A cache mount is stored as a tar archive in the chunk store. A step works on its own copy of that archive, and replaces the archive
// when it ends. So concurrent steps never see each other's half-written files, and the stored cache is always what one step left.

const (
	cacheMountFile = "cache.tar"
	maxCacheMount  = 16 << 30
	// emptyArchive is the size of a tar archive that has no entries.
	emptyArchive = 1024
)

// cacheMount identifies a cache in the chunk store and in a guest.
type cacheMount struct {
	key    store.ID
	target string
}

func (c cacheMount) name() string            { return store.Cached("mounts", c.key) }
func (c cacheMount) staged() protocol.Staged { return protocol.Staged{Name: "cache-" + c.key.String()} }

// cacheFor returns the cache that a mount names. The key includes the org, so that orgs never share a cache.
// As in BuildKit, the same ID with other initial content, another owner or another mode is another cache.
func (b *build) cacheFor(m recipe.Mount) cacheMount {
	_, org, _ := strings.Cut(b.request.Name, api.OrgSeparator)
	var initial store.ID
	if m.From != nil {
		from, _ := b.replayCached(m.From)
		initial = from.result
	}
	return cacheMount{store.SumOf(org, m.ID, m.Mode, m.UID, m.GID, initial, m.Path, m.Files), m.Target}
}

// lockCaches waits for the caches that the step mounts with sharing=locked. Every step locks in the same order, so that none can deadlock.
func (s *stepMounts) lockCaches(mounts []recipe.Mount) error {
	targets := map[string]string{}
	for _, m := range mounts {
		if m.Locked {
			targets[s.cacheFor(m).name()] = m.Target
		}
	}
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		waiting := time.AfterFunc(100*time.Millisecond, func() { progress.Printf(s.ctx, "Waiting for another build to unlock the cache at %s", targets[name]) })
		unlock, err := s.workLocks.Lock(s.ctx, "locked "+name)
		waiting.Stop()
		if err != nil {
			return err
		}
		s.releases = append(s.releases, unlock)
	}
	return nil
}

// restoreCache gives the guest the latest content of a cache, unless the guest has that content from an earlier step.
func (s *stepMounts) restoreCache(m recipe.Mount) (protocol.Staged, error) {
	cache := s.cacheFor(m)
	staged := cache.staged()
	if !m.ReadOnly && !slices.ContainsFunc(s.caches, func(other cacheMount) bool { return other.key == cache.key }) {
		s.caches = append(s.caches, cache)
	}
	stored, err := s.storedCache(cache)
	if have, found := s.stagedCaches[cache.key]; err != nil || found && have == stored.Digest() {
		return staged, err
	}
	if stored.Size > 0 {
		content := s.Chunks.Open(s.ctx, stored)
		defer content.Close()
		s.stagedCaches[cache.key] = stored.Digest()
		if err := s.machine.Stage(s.ctx, staged, content); !store.Damaged(err) {
			return staged, err
		}
		progress.Printf(s.ctx, "The cache at %s was damaged, and starts empty", m.Target)
		s.scrub(store.Manifest{Files: map[string]store.File{cacheMountFile: stored}})
		if err := s.Chunks.Remove(s.ctx, cache.name()); err != nil {
			return staged, err
		}
	}
	s.stagedCaches[cache.key] = store.File{}.Digest()
	if m.From != nil || m.Files.Files != nil {
		return staged, s.stage(staged, s.contentOf(m))
	}
	return staged, s.stage(staged, oneEntry(m, tar.TypeDir, nil))
}

// storedCache returns a cache's archive, which is empty if there is none. A build without the cache sees only what it has saved itself.
func (s *stepMounts) storedCache(cache cacheMount) (store.File, error) {
	if s.request.NoCache && !s.savedCaches[cache.key] {
		return store.File{}, nil
	}
	// Use writes back the manifest that it has read, so it must not overlap with another build's save.
	unlock, err := s.workLocks.Lock(s.ctx, cache.name())
	if err != nil {
		return store.File{}, err
	}
	defer unlock()
	if m, err := s.writer.Use(cache.name()); err == nil {
		return m.Files[cacheMountFile], nil
	}
	return store.File{}, nil
}

// saveCache replaces a stored cache with the guest's copy, if the step has changed that copy.
func (s *stepMounts) saveCache(cache cacheMount) error {
	var saved store.File
	err := pipe.Run(func(archive io.Writer) error { return s.machine.PackStaged(s.ctx, cache.staged(), archive) }, func(archive io.Reader) (err error) {
		saved, err = s.writer.AddStream(io.LimitReader(archive, maxCacheMount))
		return err
	})
	if saved.Size == maxCacheMount {
		progress.Printf(s.ctx, "Note: the cache at %s has grown past %d GiB, and is emptied", cache.target, maxCacheMount>>30)
		delete(s.stagedCaches, cache.key)
		return s.Chunks.Remove(s.ctx, cache.name())
	} else if err != nil || saved.Size <= emptyArchive {
		return err
	}
	unlock, err := s.workLocks.Lock(s.ctx, cache.name())
	if err != nil {
		return err
	}
	defer unlock()
	s.stagedCaches[cache.key], s.savedCaches[cache.key] = saved.Digest(), true
	return s.writer.Commit(cache.name(), store.Manifest{Files: map[string]store.File{cacheMountFile: saved}})
}
