package main

import (
	"log/slog"
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/test/formats"
)

// diskStore writes the sample of a state folder whose disk store holds one checkpoint's disk. It needs root.
func (g *generator) diskStore() {
	state, source := home.Dir(g.folder()), filepath.Join(g.folder(), "disk")
	check(state.Create())
	check(sparse.WriteFile(source, []byte("a disk"), 0))
	store := diskstore.New(state, slog.Default())
	check(store.Open(g.ctx))
	checkpoint := filepath.Join(state.Checkpoints(), formats.Name)
	check(os.Mkdir(checkpoint, 0o700))
	check(must(store.Clone(filepath.Join(checkpoint, "scratch.1"), source)).Close())
	store.Close()
	g.pack("disk-store", string(state))
}
