// Command guestpackage builds the package of guest files from this machine's apt mirror.
//
//	go run ./hack/guestpackage FILE [PACK...]
//
// On a machine without apt it says so, and writes nothing.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/pack"
)

func main() {
	log.SetFlags(0)
	log.SetPrefix("guestpackage: ")
	if len(os.Args) < 2 {
		log.Fatal("usage: guestpackage FILE [PACK...]")
	}
	if err := run(os.Args[1], os.Args[2:]); errors.Is(err, apt.ErrNoMirror) {
		log.Printf("the package of guest files is left out, since %v", err)
	} else if err != nil {
		log.Fatal(err)
	}
}

// builder puts the package's files into the folder content, and its temporary files into the folder work.
type builder struct {
	index         *apt.Index
	work, content string
}

func run(path string, packs []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	ctx = progress.To(ctx, func(line string) { log.Print(line) })
	mirror, err := apt.Find(ctx)
	if err != nil {
		return err
	}
	work, err := os.MkdirTemp("", "mitos-guest-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	b := builder{work: work, content: filepath.Join(work, "content")}
	if b.index, err = mirror.Update(ctx, filepath.Join(work, "apt")); err != nil {
		return err
	}
	if err := b.addKernel(ctx); err != nil {
		return err
	}
	if err := b.addBusybox(ctx); err != nil {
		return err
	}
	if err := b.addLicenses(ctx, mirror.Suite); err != nil {
		return err
	}
	configs := map[string]image.Config{}
	for _, name := range packs {
		if configs[name], err = b.addPack(ctx, name); err != nil {
			return err
		}
	}
	out, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(guestfiles.Write(out, os.DirFS(b.content), configs), out.Close())
}

// unpacked is where the distribution's packages are unpacked.
func (b builder) unpacked() string { return filepath.Join(b.work, "unpacked") }

// addKernel installs the kernel into a temporary state folder, as `mitos setup` would, and copies the result into the package.
func (b builder) addKernel(ctx context.Context) error {
	source, err := kernel.FromMirror(ctx, b.index, b.unpacked())
	if err != nil {
		return err
	}
	state := home.Dir(filepath.Join(b.work, "state"))
	if err := state.Create(); err != nil {
		return err
	}
	if _, err := kernel.Install(ctx, state, source); err != nil {
		return err
	}
	return os.CopyFS(filepath.Join(b.content, guestfiles.KernelDir), os.DirFS(state.Kernel()))
}

func (b builder) addBusybox(ctx context.Context) error {
	program, err := pack.BusyboxFromMirror(ctx, b.index, b.unpacked())
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(b.content, guestfiles.BusyboxFile), program, 0o644)
}

func (b builder) addPack(ctx context.Context, name string) (config image.Config, _ error) {
	builtin := pack.Find(name)
	if builtin == nil {
		return config, fmt.Errorf("there is no pack %q", name)
	}
	// Without the bootstrapper the pack would come from a public image, which the package's licence notices do not describe.
	if _, err := exec.LookPath(apt.Bootstrapper); err != nil {
		return config, fmt.Errorf("%w; run `make deps`", err)
	}
	opened, err := builtin.Open(ctx, b.work)
	if err != nil {
		return config, err
	}
	path := filepath.Join(b.work, name+".ext4")
	if err := opened.WriteRoot(ctx, path); err != nil {
		return config, err
	}
	root, err := os.Open(path)
	if err != nil {
		return config, err
	}
	defer root.Close()
	return opened.Config, guestfiles.AddPack(b.content, name, root)
}
