package testbed

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
)

// UVVersion is the version of uv that the tests use.
const UVVersion = "0.13.8"

// UV returns a folder that has the programs uv and uvx. The first call installs them into the cache, from uv's static wheel.
func (b *Bed) UV(ctx context.Context) (string, error) {
	const name = "uv-" + UVVersion
	lock, err := b.Seed.Lock(ctx, name)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	root, work := filepath.Join(b.Cache, name), filepath.Join(b.Scratch, name)
	programs := filepath.Join(root, "bin")
	if _, err := os.Stat(programs); err == nil {
		return programs, nil
	}
	install := exec.CommandContext(ctx, "pip3", "install", "--quiet", "--target", work, "--only-binary=:all:", "--platform=musllinux_1_1_x86_64", "uv=="+UVVersion)
	if err := run(install); err != nil {
		return "", err
	}
	return programs, os.Rename(work, root)
}
