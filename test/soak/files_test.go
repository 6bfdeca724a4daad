//go:build soak

package soak

// This file changes the files in sandboxes, and checks them against the model.

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"path"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// addFile writes a new file: in the workspace, elsewhere on the disk, or in memory.
func (w *worker) addFile(s *sandbox, write func(ctx context.Context, name string, content []byte) error) error {
	name := path.Join([]string{api.WorkspaceDir, api.WorkspaceDir, "/srv", memoryDir}[w.random.IntN(4)], w.uniqueName())
	content := make([]byte, w.random.IntN(2<<w.random.IntN(20)))
	_, _ = rand.Read(content)
	s.contents[name] = file{uncertain: true}
	err := w.retry(s, func(ctx context.Context) error { return write(ctx, name, content) })
	if err == nil {
		s.contents[name] = file{sum: sumOf(content), unsynced: true}
	}
	return err
}

func (w *worker) write(s *sandbox) error {
	return w.addFile(s, func(ctx context.Context, name string, content []byte) error {
		return w.host.Sandbox(s.id).WriteFile(ctx, name, bytes.NewReader(content), 0)
	})
}

// writeByExec writes a file and syncs the guest, so that the host's disk is written too.
// A try that was cut short may still be running, so the file gets its name only once it is whole.
func (w *worker) writeByExec(s *sandbox) error {
	err := w.addFile(s, func(ctx context.Context, name string, content []byte) error {
		var request api.StreamRequest
		partial := "/" + w.uniqueName()
		if path.Dir(name) == memoryDir {
			partial = memoryDir + "/." + w.uniqueName()
		}
		request.Command = fmt.Sprintf(`mkdir -p /srv && cat > %[1]s && [ $(wc -c < %[1]s) = %d ] && mv %[1]s %[3]s && sync`, partial, len(content), name)
		var stderr strings.Builder
		exit, err := w.host.Sandbox(s.id).Stream(ctx, request, client.Stdio{Stdin: bytes.NewReader(content), Stderr: &stderr})
		if err == nil && exit.ExitCode != 0 {
			return fmt.Errorf("the write failed in the guest: %s", &stderr)
		}
		return err
	})
	if err == nil {
		s.contents.markSynced(onDisk)
	}
	return err
}

func (w *worker) remove(s *sandbox) error {
	name := pick(w.random, s.contents.existing())
	err := w.retry(s, func(ctx context.Context) error {
		if err := w.host.Sandbox(s.id).Remove(ctx, name); !api.HasCode(err, api.CodeNotFound) {
			return err
		}
		return errorOf(w.host.Sandbox(s.id).Stat(ctx, "/")) // the error may have been about the sandbox, not the file
	})
	s.contents[name] = file{removed: true, unsynced: true}
	return err
}

// verify checks that a sandbox holds exactly the files that it should.
func (w *worker) verify(s *sandbox) error {
	var output string
	if err := w.retry(s, func(ctx context.Context) (err error) {
		output, err = w.sumFiles(ctx, s)
		return err
	}); err != nil {
		return err
	}
	return w.checkFiles(s, output)
}

// sumFiles has a guest print its hostname and its files' checksums. The guest first syncs and drops its caches, so that it reads its disk.
func (w *worker) sumFiles(ctx context.Context, s *sandbox) (output string, _ error) {
	result, err := w.host.Sandbox(s.id).Exec(ctx, api.ExecRequest{
		Command: "hostname; sync; echo 1 > /proc/sys/vm/drop_caches; md5sum /workspace/* /srv/* /dev/shm/* 2>/dev/null", TimeoutMS: patience.Milliseconds(),
	})
	return result.Stdout, err
}

// checkFiles compares the output of sumFiles with the model, and brings the model up to date.
func (w *worker) checkFiles(s *sandbox, output string) error {
	hostname, sums, _ := strings.Cut(output, "\n")
	found := parseSums(sums)
	if hostname != s.id {
		return fmt.Errorf("%s answered for %s", hostname, s.id)
	} else if err := s.contents.check(found); err != nil {
		return fmt.Errorf("in %s: %w", s.id, err)
	}
	s.contents.resolve(found)
	s.contents.markSynced(onDisk)
	w.counts.add("files checked", "in sandboxes", len(found))
	return nil
}

// tryOthersToken checks that another sandbox's token does not open this sandbox.
func (w *worker) tryOthersToken(s *sandbox) error {
	other := w.sandboxes[slices.IndexFunc(w.sandboxes, func(other *sandbox) bool { return other != s })]
	stranger, err := client.New(w.t.Context(), client.Options{URL: "unix://" + w.host.home().Socket(), Token: other.token})
	if err != nil {
		return err
	}
	defer stranger.Close()
	if _, err := stranger.Sandbox(s.id).ReadDir(w.t.Context(), api.WorkspaceDir); err == nil {
		return fmt.Errorf("the token of %s opened %s", other.id, s.id)
	}
	return nil
}
