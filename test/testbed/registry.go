package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"mitos.run/mitos/internal/template/apt"
)

// Registry returns the path of the Distribution project's registry server.
// Unless the server is on the PATH, its package is unpacked into the cache. Installing the package would start a service.
func (b *Bed) Registry(ctx context.Context) (string, error) {
	for _, name := range []string{"docker-registry", "registry"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	root, err := b.Unpack(ctx, "docker-registry", func(index *apt.Index, root string) error { return index.Extract(ctx, "docker-registry", root) })
	return filepath.Join(root, "usr/bin/docker-registry"), err
}

// Unpack returns the named folder in the cache. If the folder is missing, Unpack first calls fill to make it from the apt mirror.
func (b *Bed) Unpack(ctx context.Context, name string, fill func(index *apt.Index, root string) error) (string, error) {
	lock, err := b.Seed.Lock(ctx, name)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	root := filepath.Join(b.Cache, name)
	if _, err := os.Stat(root); err == nil {
		return root, nil
	}
	mirror, err := apt.Find(ctx)
	if err != nil {
		return "", err
	}
	work := filepath.Join(b.Scratch, name)
	index, err := mirror.Update(ctx, work)
	if err == nil {
		err = fill(index, filepath.Join(work, "root"))
	}
	if err != nil {
		return "", err
	}
	return root, os.Rename(filepath.Join(work, "root"), root)
}

// FreeAddress returns a loopback address with a port that is not in use.
func FreeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// ServeRegistry runs a registry server on loopback, with its data in the folder dir.
func (b *Bed) ServeRegistry(ctx context.Context, dir string) (host string, stop func(), _ error) {
	program, noProgram := b.Registry(ctx)
	host, noAddress := FreeAddress()
	if err := errors.Join(noProgram, noAddress); err != nil {
		return "", nil, err
	}
	config := filepath.Join(dir, "config.yml")
	settings := fmt.Appendf(nil, "version: 0.1\nstorage: {filesystem: {rootdirectory: %q}}\nhttp: {addr: %q}\n", dir, host)
	server := exec.Command(program, "serve", config)
	server.Env = []string{"OTEL_TRACES_EXPORTER=none"}
	if err := os.WriteFile(config, settings, 0o600); err != nil {
		return "", nil, err
	} else if err := server.Start(); err != nil {
		return "", nil, err
	}
	exited := make(chan struct{})
	go func() { _ = server.Wait(); close(exited) }()
	for {
		if conn, err := net.Dial("tcp", host); err == nil {
			return host, func() { _ = server.Process.Kill(); <-exited }, conn.Close()
		}
		select {
		case <-exited:
			return "", nil, errors.New("the registry exited")
		case <-time.After(20 * time.Millisecond):
		}
	}
}
