// Package testbed runs the real programs for tests and benchmarks.
//
// The kernel and the packs are made once, in a state folder under the user's cache that is called the seed.
// Each daemon's state folder starts as hard links to the seed's files.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/vmm/firecracker"
)

// Bed holds the programs under test, and the state that their daemons start from.
type Bed struct {
	// Bin holds the programs.
	Bin string
	// Cache keeps what is slow to make, from one run to the next.
	Cache string
	// Seed is the state folder that NewHome copies.
	Seed home.Dir
	// Scratch is this run's temporary folder. It is on the same filesystem as Cache, so that hard links work.
	Scratch string
}

// BinVariable names a folder of programs that are built already, for a machine too slow to compile on.
const BinVariable = "MITOS_TEST_BIN"

// Prepare builds the programs and the named packs.
func Prepare(ctx context.Context, packs ...string) (*Bed, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return nil, err
	}
	b := &Bed{Cache: filepath.Join(cache, "mitos-test"), Bin: os.Getenv(BinVariable)}
	b.Seed = home.Dir(filepath.Join(b.Cache, "seed"))
	if err := b.Seed.Create(); err != nil {
		return nil, err
	}
	if b.Scratch, err = os.MkdirTemp(b.Cache, "run-"); err != nil {
		return nil, err
	}
	if b.Bin == "" {
		b.Bin = filepath.Join(b.Scratch, "bin")
		err = b.build(ctx)
	}
	if err == nil {
		err = b.fillSeed(ctx, packs)
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// Main prepares a Bed with the named packs, stores it in *bed, runs a package's tests, and exits.
func Main(tests interface{ Run() int }, bed **Bed, packs ...string) {
	code := 1
	prepared, err := Prepare(context.Background(), packs...)
	*bed = prepared
	if err == nil {
		code = tests.Run()
		err = prepared.Close()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
	os.Exit(code)
}

// Close removes this run's files, and keeps the cache.
func (b *Bed) Close() error { return os.RemoveAll(b.Scratch) }

func (b *Bed) build(ctx context.Context) error {
	const module = "mitos.run/mitos"
	return run(exec.CommandContext(ctx, "go", "build", "-trimpath", "-buildvcs=false", "-o", b.Bin+"/", module+"/cmd/...", module+"/examples/demo"))
}

// fillSeed makes sure that the seed has the kernel and the named packs, by running a sandbox of each pack.
func (b *Bed) fillSeed(ctx context.Context, packs []string) error {
	lock, err := b.Seed.Lock(ctx, "test")
	if err != nil {
		return err
	}
	defer lock.Close()
	stop := func() error { return run(b.Command(ctx, b.Seed, "mitos", "daemon", "stop")) }
	err = stop()
	for _, pack := range packs {
		if err == nil {
			err = run(b.Command(ctx, b.Seed, "mitos", "run", "--image", pack, "true"))
		}
	}
	return errors.Join(err, stop())
}

// WithSeed returns a Bed that shares b's programs and folders, and whose seed is the folder dir, with the named packs.
// An emulated KVM host uses the seed as it is, because a snapshot that no test needs would take minutes there.
func (b *Bed) WithSeed(ctx context.Context, dir string, packs ...string) (*Bed, error) {
	other := *b
	other.Seed = home.Dir(dir)
	if os.Getenv("MITOS_TEST_NESTED") != "" {
		return &other, other.Seed.Create()
	}
	if _, err := os.Stat(other.Seed.Kernel()); err != nil {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		if err := run(exec.CommandContext(ctx, "cp", "-al", b.Seed.Mark(), b.Seed.Kernel(), b.Seed.Busybox(), dir)); err != nil {
			return nil, err
		}
	}
	return &other, other.fillSeed(ctx, packs)
}

// NewHome returns a new state folder with hard links to the seed's kernel, templates and cache.
func (b *Bed) NewHome(ctx context.Context) (home.Dir, error) {
	dir, err := os.MkdirTemp(b.Scratch, "home-")
	if err != nil {
		return "", err
	}
	lock, err := b.Seed.Lock(ctx, "test")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	return home.Dir(dir), run(exec.CommandContext(ctx, "cp", "-al", b.Seed.Mark(), b.Seed.Kernel(), b.Seed.Busybox(), b.Seed.Templates(), b.Seed.Cache(), dir))
}

// Command returns a command that runs one of the programs on a state folder, with none of the user's own settings.
func (b *Bed) Command(ctx context.Context, state home.Dir, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, filepath.Join(b.Bin, program), args...)
	cmd.Env = append(os.Environ(), "MITOS_HOME="+string(state), "MITOS_URL=", "MITOS_API_KEY=", "MITOS_CONFIG_DIR="+string(state), "DOCKER_CONFIG="+string(state))
	// The program must not find the user's cluster, or the cluster of a pod that runs the tests.
	cmd.Env = append(cmd.Env, "KUBECONFIG="+os.DevNull, "KUBERNETES_SERVICE_HOST=")
	// Tests download nothing from outside. Firecracker's mirror is a closed port, and build steps may reach no host.
	cmd.Env = append(cmd.Env, firecracker.MirrorVariable+"=http://127.0.0.1:1")
	cmd.Env = append(cmd.Env, "MITOS_BUILD_ALLOW=none")
	// Spares are kept only where a test asks for them, so that tests can count VMs.
	cmd.Env = append(cmd.Env, "MITOS_DEFAULT_SPARES=0", "MITOS_SPARE_VMMS=0")
	return cmd
}

func run(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}
