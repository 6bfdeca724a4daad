package main

// This file measures filling a sandbox from a workspace, committing it, and forking the workspace.

import (
	"archive/tar"
	"bytes"
	"crypto/rand"
	"fmt"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// sourceTree returns a tar archive of this many files of 2 KiB, fifty to a folder.
func sourceTree(files int) []byte {
	var archive bytes.Buffer
	w, noise := tar.NewWriter(&archive), make([]byte, 1<<10)
	for i := range files {
		must(rand.Read(noise))
		check(w.WriteHeader(&tar.Header{Name: fmt.Sprintf("%d/%d/%d.txt", i/2500, i/50, i), Mode: 0o644, Size: 2 << 10}))
		must(fmt.Fprintf(w, "%x", noise))
	}
	check(w.Close())
	return archive.Bytes()
}

func (l *lab) workspaces() []row {
	small, smallFork := l.workspaceRows(5_000)
	large, largeFork := l.workspaceRows(50_000)
	return append(append(small, large...), atMost(1.5, "Fork of a workspace of 50000 files", largeFork, "a fork of 5000 files", smallFork))
}

func (l *lab) workspaceRows(files int) (_ []row, fork summary) {
	defer l.terminateAll()
	name := fmt.Sprint("files-", files)
	must(l.server.CreateWorkspace(l.ctx, name))
	measure := func(work func()) series { l.settle(); return series{timed(work)} }
	bind := func(id string) series {
		return measure(func() { must(l.server.Sandbox(id).Bind(l.ctx, api.BindRequest{Workspace: name})) })
	}
	commit := func(id string) series {
		return measure(func() {
			if must(l.server.Sandbox(id).Commit(l.ctx, api.CommitRequest{})).Unchanged {
				check(fmt.Errorf("a commit of %s found nothing", name))
			}
		})
	}
	author, archive := l.newSandbox(), sourceTree(files)
	bind(author)
	piping := measure(func() {
		var request api.StreamRequest
		request.Argv = []string{"tar", "-x"}
		if must(l.server.Sandbox(author).Stream(l.ctx, request, client.Stdio{Stdin: bytes.NewReader(archive), Stdout: io.Discard, Stderr: io.Discard})).ExitCode != 0 {
			check(fmt.Errorf("tar failed in %s", author))
		}
	})
	first, reader := commit(author), l.newSandbox()
	hydrate := bind(reader)
	var later, forks series
	for i := range l.samples {
		l.sh(reader, "echo more >> 0/0/0.txt")
		later = append(later, commit(reader)...)
		forks = append(forks, measure(func() { must(l.server.Workspace(name).Fork(l.ctx, api.Head, fmt.Sprint(name, "-", i))) })...)
	}
	return []row{
		atMost(1.5, fmt.Sprintf("Hydrate, %d files", files), hydrate.summary("ms"), "piping a tar into the guest", piping.summary("ms")),
		atMost(0.1, fmt.Sprintf("A one-file commit, %d files", files), later.summary("ms"), "the first commit", first.summary("ms")),
	}, forks.summary("ms")
}
