package workspace

// This file runs the host's git for a push, in a temporary repository, with settings that no guest can influence.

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
	"mitos.run/mitos/internal/util/bounded"
)

// The oldest minor versions of git 2 that a push can use.
const (
	// gitReadsEnvSettings takes its settings from the environment. Every push needs that.
	gitReadsEnvSettings = 31
	// gitAddsSparsely leaves alone the files outside a sparse checkout.
	gitAddsSparsely = 34
	// gitPinsAddresses has http.curloptResolve.
	gitPinsAddresses = 37
)

// maxGitOutput bounds what is kept of one git command's output, whose size the remote controls.
const maxGitOutput = 512 << 20

// git runs the commands of one push. After the first failure, which it keeps in err, it runs nothing more and every output is empty.
type git struct {
	ctx context.Context
	// dir is a temporary folder, which holds the repository and its work tree.
	dir string
	env []string
	// settings counts the git settings in env.
	settings int
	// secrets are redacted from git's error messages.
	secrets []string
	err     error
}

func (g *git) repository() string { return filepath.Join(g.dir, "repository") }

func (g *git) workTree() string { return filepath.Join(g.dir, "files") }

// keepFirstError keeps err, unless it is nil or there was an earlier failure.
func (g *git) keepFirstError(err error) { g.err = cmp.Or(g.err, err) }

// set gives git a setting through the environment. Other users can read a command line, but not the environment. The last value of a name counts.
func (g *git) set(name, value string) {
	g.env = append(g.env, fmt.Sprintf("GIT_CONFIG_KEY_%d=%s", g.settings, name), fmt.Sprintf("GIT_CONFIG_VALUE_%d=%s", g.settings, value), fmt.Sprint("GIT_CONFIG_COUNT=", g.settings+1))
	g.settings++
}

// newGit makes an empty repository in dir, set up to reach a target.
func (s *Store) newGit(ctx context.Context, dir string, to Target) (*git, error) {
	g := &git{ctx: ctx, dir: dir}
	g.env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "GIT_INDEX_FILE=") })
	if to.Tenant {
		g.env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=http:https"}
	}
	g.env = append(g.env, "GIT_DIR="+g.repository(), "GIT_WORK_TREE="+g.workTree(), "GIT_TERMINAL_PROMPT=0", "LC_ALL=C")
	if authority := os.Getenv("SSL_CERT_FILE"); authority != "" {
		g.set("http.sslCAInfo", authority)
	}
	g.set("user.name", "mitos")
	g.set("user.email", "mitos@localhost")
	g.set("core.autocrlf", "false")
	g.set("core.ignoreStat", "false")
	g.set("core.sparseCheckout", "false")
	g.set("core.sparseCheckoutCone", "false")
	// The operator's settings could name a program by a relative path, which would then be a guest's file.
	g.set("core.hooksPath", os.DevNull)
	g.set("core.fsmonitor", "false")
	if to.Login != nil {
		g.keepFirstError(s.logIn(g, to.Login))
	}
	if to.Login != nil || to.PublicOnly {
		g.set("http.followRedirects", "false")
	}
	g.keepFirstError(os.Mkdir(g.workTree(), 0o700))
	g.requireVersion(gitReadsEnvSettings)
	if to.PublicOnly {
		g.requireVersion(gitPinsAddresses)
	}
	if to.PublicOnly && g.err == nil {
		g.keepFirstError(s.pinPublicAddress(g, to.Remote))
	}
	g.run("init", "-q", "--template=")
	// This file outranks .gitattributes, with which a guest could otherwise choose a filter program to run.
	g.writeInfo("attributes", "* -filter\n")
	return g, g.err
}

// logIn has git send a target's user name and password with each request.
func (s *Store) logIn(g *git, encrypted []byte) error {
	decrypted, err := s.Key.Decrypt(bytes.NewReader(encrypted))
	if err != nil {
		return err
	}
	login, err := io.ReadAll(decrypted)
	if err != nil {
		return err
	}
	user, password, _ := strings.Cut(string(login), ":")
	g.secrets = []string{base64.StdEncoding.EncodeToString(login), cmp.Or(password, user)}
	g.set("http.extraHeader", "Authorization: Basic "+g.secrets[0])
	return nil
}

// requireVersion fails if git is older than 2.least. An older git would silently ignore a setting that the push relies on.
func (g *git) requireVersion(least int) {
	var major, minor int
	if _, err := fmt.Sscanf(g.run("version"), "git version %d.%d", &major, &minor); err != nil || major*1000+minor < 2000+least {
		g.keepFirstError(fmt.Errorf("the server has git %d.%d, and this push needs 2.%d or later", major, minor, least))
	}
}

// writeInfo writes a file in the repository's info folder.
func (g *git) writeInfo(name, content string) {
	info := filepath.Join(g.repository(), "info")
	if g.err == nil {
		g.err = os.MkdirAll(info, 0o700)
	}
	if g.err == nil {
		g.err = os.WriteFile(filepath.Join(info, name), []byte(content), 0o600)
	}
}

// pinPublicAddress resolves the remote's host to a public address, and makes git connect only to that address.
func (s *Store) pinPublicAddress(g *git, remote string) error {
	address, err := url.Parse(remote)
	if err != nil {
		return err
	}
	public, err := egress.Presets{}.Parse([]string{egress.Anything})
	if err != nil {
		return err
	}
	host := net.JoinHostPort(address.Hostname(), cmp.Or(address.Port(), map[string]string{"http": "80", "https": "443"}[address.Scheme]))
	conn, err := s.Upstream.DirectDialer(egress.Policy{public})(g.ctx, "tcp", host)
	if errors.Is(err, egress.ErrNotAllowed) {
		return fmt.Errorf("%s is not a public address, and this key lacks the scope %s", host, api.ScopePrivateNetwork)
	} else if err != nil {
		return err
	}
	reached := conn.RemoteAddr().String()
	g.set("http.curloptResolve", host+":"+reached[:strings.LastIndex(reached, ":")])
	return conn.Close()
}

// run returns a command's output, without the space around it.
func (g *git) run(arguments ...string) string { return strings.TrimSpace(g.pipe("", arguments...)) }

// pipe gives a command its input, and returns its exact output.
func (g *git) pipe(input string, arguments ...string) string {
	output, _, err := g.try(input, arguments...)
	g.keepFirstError(err)
	return output
}

// try is pipe for a command whose failure need not end the push. The status is 0 if git did not run, and -1 if it was killed.
func (g *git) try(input string, arguments ...string) (output string, status int, _ error) {
	if g.err != nil {
		return "", 0, g.err
	}
	stdout, stderr := &bounded.Buffer{Limit: maxGitOutput}, &firstBytes{}
	cmd := exec.CommandContext(g.ctx, "git", arguments...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), stdout, stderr
	// In a session of its own, neither git nor ssh has a terminal on which to ask for a password.
	cmd.Dir, cmd.Env, cmd.SysProcAttr, cmd.WaitDelay = g.workTree(), g.env, &syscall.SysProcAttr{Setsid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	err := cmd.Run()
	if exit, ran := errors.AsType[*exec.ExitError](err); ran {
		said := strings.TrimSpace(string(*stderr))
		for _, secret := range g.secrets {
			said = strings.ReplaceAll(said, secret, api.Redacted)
		}
		status, err = exit.ExitCode(), fmt.Errorf("git %s: %.1000s", arguments[0], cmp.Or(said, exit.String()))
	} else if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		err = errors.New("git is not installed on the server")
	}
	if err = cmp.Or(context.Cause(g.ctx), err); err != nil {
		return "", status, err
	}
	return string(stdout.Bytes), 0, nil
}

// firstBytes keeps the first 64 KiB that are written to it, and discards the rest.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), 64<<10-len(*b))]...)
	return len(p), nil
}
