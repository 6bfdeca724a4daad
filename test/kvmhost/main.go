// Command kvmhost runs a command on a machine that has KVM. If this machine has none, kvmhost starts an emulated host that does.
//
//	go run ./test/kvmhost COMMAND...
//
// The emulated host sees this machine's files and MITOS_* variables, and has no network. What it writes is thrown
// away. TMPDIR is a disk of its own, with a copy of the tests' cache, and the programs are on its PATH.
// The exit code is the command's, or 124 if that host has crashed, or 125 for another failure.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/dockerbed"
	"mitos.run/mitos/test/kvmhost/emulated"
	"mitos.run/mitos/test/testbed"
)

func main() {
	h := emulated.Host{Stdout: os.Stdout, Stderr: os.Stderr}
	flag.BoolVar(&h.Reflink, "reflink", false, "give the emulated host XFS in place of ext4")
	withDocker := flag.Bool("docker", false, "give the emulated host the dev pack and the images that the tests of Docker need")
	flag.IntVar(&h.MemoryGiB, "memory", 6, "the emulated host's memory, in GiB")
	flag.Parse()
	if flag.NArg() == 0 {
		fmt.Fprintln(os.Stderr, "usage: kvmhost [-reflink] [-docker] [-memory GIB] COMMAND...")
		os.Exit(2)
	}
	code, err := run(h, *withDocker, flag.Args())
	if err != nil {
		fmt.Fprintln(os.Stderr, "kvmhost:", err)
		code = 125
		if errors.Is(err, emulated.ErrCrashed) {
			code = 124
		}
	}
	os.Exit(code)
}

func run(h emulated.Host, withDocker bool, command []string) (code int, err error) {
	if vmm.CheckKVM() == nil {
		path, err := exec.LookPath(command[0])
		if err != nil {
			return 0, err
		}
		return 0, syscall.Exec(path, command, os.Environ())
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	// The emulated host has no network, so everything that needs one is fetched first.
	if h.Bed, err = testbed.Prepare(ctx, "shell", "python"); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, h.Bed.Close()) }()
	if _, err := h.Bed.Registry(ctx); err != nil {
		return 0, err
	}
	if withDocker {
		docker, err := dockerbed.Prepare(ctx, h.Bed)
		if err == nil {
			_, err = docker.EnginesImage(ctx)
		}
		if err != nil {
			return 0, err
		}
		h.Cached = []string{dockerbed.CacheFolder}
	}
	if _, err := unix.IoctlGetTermios(0, unix.TCGETS); err == nil {
		h.Terminal = os.Stdin
	}
	return h.Run(ctx, command)
}
