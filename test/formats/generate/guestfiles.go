package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/jsonfile"
)

// guestFiles writes the sample of a guest files package. The kernel's record is real, and every other file holds only its own name.
func (g *generator) guestFiles() {
	dir, installed := g.folder(), must(kernel.Installed(g.Seed))
	kernelDir := filepath.Join(dir, guestfiles.KernelDir)
	check(os.Mkdir(kernelDir, 0o755))
	for _, file := range must(os.ReadDir(g.Seed.Kernel())) {
		check(os.WriteFile(filepath.Join(kernelDir, file.Name()), []byte(file.Name()), 0o644))
	}
	check(jsonfile.Write(filepath.Join(kernelDir, "kernel.json"), installed))
	check(os.WriteFile(filepath.Join(dir, guestfiles.BusyboxFile), []byte("busybox"), 0o644))
	check(guestfiles.AddPack(dir, "python", strings.NewReader("python")))
	var sample bytes.Buffer
	check(guestfiles.Write(&sample, os.DirFS(dir), map[string]image.Config{"python": {Env: []string{"LANG=C.UTF-8"}}}))
	g.write("guest-files.tar.gz", sample.Bytes())
}
