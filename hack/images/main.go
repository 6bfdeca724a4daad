// Command images builds mitos-controller:ci and mitos-forkd:ci, with no Docker engine.
//
//	go run ./hack/images [-o DIR] [-bin DIR] [-push PREFIX]
//
// It writes archives for `ctr images import`, `kind load image-archive` or `docker load`. The forkd image's system packages come
// from this machine's apt mirror, and are cached in the folder mitos-images of the user's cache. Delete that folder to get newer
// packages.
// If MITOS_FIRECRACKER names a program, the forkd image includes it, along with the jailer from the same folder.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"mitos.run/mitos/hack/images/bake"
	"mitos.run/mitos/internal/telemetry/progress"
)

func main() {
	out := flag.String("o", "bin/images", "write the archives into this `folder`")
	bin := flag.String("bin", "", "take the programs from this `folder`, and do not compile them")
	prefix := flag.String("push", "", "also push each image, as `PREFIX`/NAME:ci")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(*out, *bin, *prefix); err != nil {
		fmt.Fprintln(os.Stderr, "images:", err)
		os.Exit(1)
	}
}

func run(out, bin, prefix string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	ctx = progress.To(ctx, func(line string) { fmt.Fprintln(os.Stderr, line) })
	if bin == "" {
		if bin, err = os.MkdirTemp("", "mitos-bin-"); err != nil {
			return err
		}
		defer os.RemoveAll(bin)
		if err := bake.Compile(ctx, bin); err != nil {
			return err
		}
	}
	images, err := bake.Images(ctx, bin)
	if err != nil {
		return err
	}
	for _, image := range images {
		path, err := image.Write(out)
		if err != nil {
			return err
		}
		fmt.Println(path)
		if prefix != "" {
			reference, err := image.Push(ctx, prefix)
			if err != nil {
				return err
			}
			fmt.Println(reference)
		}
	}
	return nil
}
