//go:build soak

package soak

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

// change writes a new file, in the workspace, elsewhere on the disk or in memory.
func (w *worker) change(b *box, write func(ctx context.Context, name string, content []byte) error) error {
	name := path.Join([]string{api.WorkspaceDir, api.WorkspaceDir, "/srv", inMemory}[w.random.IntN(4)], w.unique())
	content := make([]byte, w.random.IntN(2<<w.random.IntN(20)))
	_, _ = rand.Read(content)
	b.contents[name] = file{sumOf(content), true}
	err := w.insist(b, func(ctx context.Context) error { return write(ctx, name, content) })
	b.contents[name] = file{sumOf(content), err != nil}
	return err
}

func (w *worker) write(b *box) error {
	return w.change(b, func(ctx context.Context, name string, content []byte) error {
		return w.host.Sandbox(b.id).WriteFile(ctx, name, bytes.NewReader(content), 0)
	})
}

// writeByExec syncs, so that the host's disk is written too. A try that was cut short may still run, and so must do no harm.
func (w *worker) writeByExec(b *box) error {
	return w.change(b, func(ctx context.Context, name string, content []byte) error {
		var request api.StreamRequest
		partial := "/" + w.unique()
		if path.Dir(name) == inMemory {
			partial = inMemory + "/." + w.unique()
		}
		request.Command = fmt.Sprintf(`mkdir -p /srv && cat > %[1]s && [ $(wc -c < %[1]s) = %d ] && mv %[1]s %[3]s && sync`, partial, len(content), name)
		var stderr strings.Builder
		exit, err := w.host.Sandbox(b.id).Stream(ctx, request, client.Stdio{Stdin: bytes.NewReader(content), Stderr: &stderr})
		if err == nil && exit.ExitCode != 0 {
			return fmt.Errorf("the write failed in the guest: %s", &stderr)
		}
		return err
	})
}

func (w *worker) remove(b *box) error {
	name := pick(w.random, b.contents)
	err := w.insist(b, func(ctx context.Context) error {
		if err := w.host.Sandbox(b.id).Remove(ctx, name); !api.HasCode(err, api.CodeNotFound) {
			return err
		}
		return second(w.host.Sandbox(b.id).Stat(ctx, "/")) // it may be the sandbox that is not found
	})
	delete(b.contents, name)
	return err
}

// verify drops the guest's cache first, so that it reads its disk.
func (w *worker) verify(b *box) error {
	var result api.ExecResult
	if err := w.insist(b, func(ctx context.Context) (err error) {
		result, err = w.host.Sandbox(b.id).Exec(ctx, api.ExecRequest{
			Command: "hostname; sync; echo 1 > /proc/sys/vm/drop_caches; md5sum /workspace/* /srv/* /dev/shm/* 2>/dev/null", TimeoutMS: patience.Milliseconds(),
		})
		return err
	}); err != nil {
		return err
	}
	hostname, sums, _ := strings.Cut(result.Stdout, "\n")
	if hostname != b.id {
		return fmt.Errorf("%s answered for %s", hostname, b.id)
	} else if err := b.contents.check(parseSums(sums)); err != nil {
		return fmt.Errorf("in %s: %w", b.id, err)
	}
	w.counts.add("files checked", "in sandboxes", len(b.contents))
	return nil
}

func (w *worker) intrude(b *box) error {
	other := w.boxes[slices.IndexFunc(w.boxes, func(other *box) bool { return other != b })]
	intruder, err := client.New(w.t.Context(), client.Options{URL: "unix://" + w.host.home().Socket(), Token: other.token})
	if err != nil {
		return err
	}
	defer intruder.Close()
	if _, err := intruder.Sandbox(b.id).ReadDir(w.t.Context(), api.WorkspaceDir); err == nil {
		return fmt.Errorf("the token of %s opened %s", other.id, b.id)
	}
	return nil
}
