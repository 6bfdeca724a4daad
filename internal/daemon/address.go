package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/httpauth"
	"mitos.run/mitos/internal/util/httpserve"
	"mitos.run/mitos/internal/util/unixsock"
)

const addressRemedy = "Give HOST:PORT, or the path of a Unix socket."

// address is where the API listens: a Unix socket or a TCP address. Exactly one field is set.
type address struct {
	socket, tcp string
}

func parseAddress(text string, state home.Dir) (address, error) {
	if text == "" {
		return address{socket: state.Socket()}, nil
	}
	text = strings.TrimPrefix(strings.TrimPrefix(text, "http://"), "tcp://")
	if path, isSocket := strings.CutPrefix(text, "unix:"); isSocket || strings.Contains(text, "/") {
		path, err := filepath.Abs(strings.TrimPrefix(path, "//"))
		return address{socket: path}, err
	}
	if _, _, err := net.SplitHostPort(text); err != nil {
		return address{}, api.Invalid("--addr", err.Error(), addressRemedy)
	}
	return address{tcp: text}, nil
}

// public reports whether other machines can reach the address.
func (a address) public() bool { return a.tcp != "" && !httpauth.IsLoopback(a.tcp) }

func (a address) listen(ctx context.Context, tlsConfig *tls.Config) (listener net.Listener, url string, err error) {
	if a.socket != "" {
		if err = removeStaleSocket(ctx, a.socket); err == nil {
			listener, err = unixsock.Listen(a.socket)
		}
		url = "unix://" + a.socket
	} else if listener, err = new(net.ListenConfig).Listen(ctx, "tcp", a.tcp); err == nil {
		url = "http://" + listener.Addr().String()
		if tlsConfig != nil {
			listener, url = tls.NewListener(listener, tlsConfig), "https://"+listener.Addr().String()
		}
	}
	if err != nil {
		return nil, "", httpserve.ListenError("cannot listen", err, "Choose a free address for --addr. "+addressRemedy)
	}
	return listener, url, nil
}

func removeStaleSocket(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists, and is not a socket", path)
	}
	if conn, err := unixsock.Dial(ctx, path); err == nil {
		return errors.Join(fmt.Errorf("another server listens on %s", path), conn.Close())
	}
	return os.Remove(path)
}

// unlink removes the address's socket file, if it has one.
func (a address) unlink() {
	if a.socket != "" {
		_ = os.Remove(a.socket) // if this fails, the next start removes the stale socket
	}
}
