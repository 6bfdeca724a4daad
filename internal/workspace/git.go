package workspace

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
)

// git runs commands until one fails.
type git struct {
	ctx      context.Context
	dir      string
	env      []string
	settings int
	secrets  []string
	err      error
}

// set goes by the environment, which other users cannot read.
func (g *git) set(name, value string) {
	g.env = append(g.env, fmt.Sprintf("GIT_CONFIG_KEY_%d=%s", g.settings, name), fmt.Sprintf("GIT_CONFIG_VALUE_%d=%s", g.settings, value), fmt.Sprint("GIT_CONFIG_COUNT=", g.settings+1))
	g.settings++
}

func (s *Store) configure(g *git, work string, to Target) error {
	if g.env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "GIT_INDEX_FILE=") }); to.Tenant {
		g.env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + work, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=http:https"}
	}
	g.env = append(g.env, "GIT_DIR="+filepath.Join(work, "repository"), "GIT_WORK_TREE="+g.dir, "GIT_TERMINAL_PROMPT=0", "LC_ALL=C")
	if authority := os.Getenv("SSL_CERT_FILE"); authority != "" {
		g.set("http.sslCAInfo", authority)
	}
	g.set("user.name", "mitos")
	g.set("user.email", "mitos@localhost")
	g.set("core.autocrlf", "false")
	// The operator's settings could name a program by a relative path, which would then be a guest's file.
	g.set("core.hooksPath", os.DevNull)
	g.set("core.fsmonitor", "false")
	if to.Login != nil {
		sealed, err := s.Key.Decrypt(bytes.NewReader(to.Login))
		if err != nil {
			return err
		}
		login, err := io.ReadAll(sealed)
		if err != nil {
			return err
		}
		user, password, _ := strings.Cut(string(login), ":")
		g.secrets = []string{base64.StdEncoding.EncodeToString(login), cmp.Or(password, user)}
		g.set("http.extraHeader", "Authorization: Basic "+g.secrets[0])
	}
	if to.Login != nil || to.PublicOnly {
		g.set("http.followRedirects", "false")
	}
	if err := g.checkVersion(to.PublicOnly); err != nil || !to.PublicOnly {
		return err
	}
	return s.pin(g, to.Remote)
}

// checkVersion refuses a git that would pass over the settings, or over the pinned address.
func (g *git) checkVersion(pinned bool) error {
	var major, minor int
	least := 31
	if pinned {
		least = 37
	}
	if _, err := fmt.Sscanf(g.run("version"), "git version %d.%d", &major, &minor); g.err == nil && (err != nil || major*1000+minor < 2000+least) {
		return fmt.Errorf("the server has git %d.%d, and this push needs 2.%d or later", major, minor, least)
	}
	return g.err
}

// create makes the repository, in which a guest's .gitattributes cannot choose a filter to run.
func (g *git) create(work string) error {
	g.run("init", "-q", "--template=")
	info := filepath.Join(work, "repository", "info")
	return cmp.Or(g.err, os.MkdirAll(info, 0o700), os.WriteFile(filepath.Join(info, "attributes"), []byte("* -filter\n"), 0o600))
}

// pin holds git to an address of the remote that is public.
func (s *Store) pin(g *git, remote string) error {
	address, err := url.Parse(remote)
	public, unparsed := egress.Presets{}.Parse([]string{egress.Anything})
	if err = cmp.Or(err, unparsed); err != nil {
		return err
	}
	host := net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), map[string]string{"http": "80", "https": "443"}[address.Scheme]))
	conn, err := s.Upstream.DirectDialer(egress.Policy{public})(g.ctx, "tcp", host)
	if errors.Is(err, egress.ErrNotAllowed) {
		return fmt.Errorf("%s is no public address, and this key lacks the scope %s", host, api.ScopePrivateNetwork)
	} else if err != nil {
		return err
	}
	reached := conn.RemoteAddr().String()
	g.set("http.curloptResolve", host+":"+reached[:strings.LastIndex(reached, ":")])
	return conn.Close()
}

func (g *git) run(arguments ...string) string {
	if g.err != nil {
		return ""
	}
	cmd := exec.CommandContext(g.ctx, "git", arguments...)
	// In a session of its own, neither it nor ssh has a terminal to ask for a password on.
	cmd.Dir, cmd.Env, cmd.SysProcAttr, cmd.WaitDelay = g.dir, g.env, &syscall.SysProcAttr{Setsid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	output, err := cmd.Output()
	if exit, ran := errors.AsType[*exec.ExitError](err); ran {
		said := strings.TrimSpace(string(exit.Stderr))
		for _, secret := range g.secrets {
			said = strings.ReplaceAll(said, secret, api.Redacted)
		}
		err = fmt.Errorf("git %s: %.1000s", arguments[0], cmp.Or(said, exit.String()))
	} else if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		err = errors.New("git is not installed on the server")
	}
	g.err = cmp.Or(context.Cause(g.ctx), err)
	return strings.TrimSpace(string(output))
}
