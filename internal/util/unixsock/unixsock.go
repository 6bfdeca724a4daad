// Package unixsock reaches Unix sockets at paths of any length. The kernel's own limit is 107 bytes.
package unixsock

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
)

const maxPath = 100

// Listen makes a socket that only its owner may use. Closing the listener leaves the path in place.
func Listen(path string) (*net.UnixListener, error) {
	return shortened(path, func(short string) (*net.UnixListener, error) {
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: short, Net: "unix"})
		if err != nil {
			return nil, err
		}
		listener.SetUnlinkOnClose(false)
		if err := os.Chmod(short, 0o600); err != nil {
			listener.Close()
			return nil, err
		}
		return listener, nil
	})
}

// Dial connects to a socket.
func Dial(ctx context.Context, path string) (*net.UnixConn, error) {
	return shortened(path, func(short string) (*net.UnixConn, error) {
		return new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: short, Net: "unix"})
	})
}

// shortened calls use with a path to the same socket that is short enough for the kernel. For a long path, it goes through /proc/self/fd.
func shortened[T any](path string, use func(short string) (*T, error)) (*T, error) {
	if len(path) <= maxPath || runtime.GOOS != "linux" {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
