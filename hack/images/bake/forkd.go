package bake

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

func forkdImage(ctx context.Context, bin string) (Image, error) {
	layers, err := baseLayers(ctx)
	if err != nil {
		return Image{}, err
	}
	entries, err := firecracker()
	if err != nil {
		return Image{}, err
	}
	for _, program := range []string{"forkd", "mitos-agent", "mitos"} {
		entries = append(entries, Copy(programsDir+program, filepath.Join(bin, program)))
	}
	programs, err := Layer(entries...)
	if err != nil {
		return Image{}, err
	}
	return New("mitos-forkd", v1.Config{Cmd: []string{"forkd"}}, append(layers, programs)...)
}

// firecracker returns entries for the program that MITOS_FIRECRACKER names, if any, and for the jailer if it is in the same folder.
func firecracker() ([]Entry, error) {
	named := os.Getenv("MITOS_FIRECRACKER")
	if named == "" {
		return nil, nil
	}
	path, err := exec.LookPath(named)
	if err != nil {
		return nil, err
	}
	entries := []Entry{Copy(programsDir+"firecracker", path)}
	if jailer, err := exec.LookPath(filepath.Join(filepath.Dir(path), "jailer")); err == nil {
		entries = append(entries, Copy(programsDir+"jailer", jailer))
	}
	return entries, nil
}
