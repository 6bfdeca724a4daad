package e2e

import (
	"context"
	"io"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// screen collects a terminal's output. It is safe for concurrent use.
type screen struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *screen) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *screen) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (s *screen) await(t *testing.T, text string) {
	t.Helper()
	eventually(t, func(c *assert.CollectT) { assert.Contains(c, s.String(), text) })
}

// terminalSession is a user's connection to a terminal in a sandbox.
type terminalSession struct {
	screen
	keys       io.Writer
	resizes    chan api.TerminalSize
	disconnect func()
	wait       func() (api.Exit, error)
}

func (b *testSandbox) openTerminal(terminal client.Terminal) *terminalSession {
	ctx, disconnect := context.WithCancel(b.node.t.Context())
	reader, writer := io.Pipe()
	s := &terminalSession{keys: writer, resizes: make(chan api.TerminalSize), disconnect: disconnect}
	terminal.Keys, terminal.Screen, terminal.Resizes = reader, &s.screen, s.resizes
	s.wait = sync.OnceValues(func() (api.Exit, error) {
		defer reader.Close()
		return b.api().Terminal(ctx, terminal)
	})
	go s.wait() //nolint:errcheck // the test calls it again
	return s
}

func (s *terminalSession) press(keys string) { _, _ = io.WriteString(s.keys, keys) }

func TestTerminal(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	s := b.openTerminal(client.Terminal{Size: api.TerminalSize{Cols: 80, Rows: 24}})
	s.press("stty size; echo $TERM; tty\n")
	s.await(t, "24 80\r\nxterm-256color\r\n/dev/pts/0")
	s.resizes <- api.TerminalSize{Cols: 120, Rows: 40}
	s.press("until stty size | grep 120; do :; done; x=kept; sh -c 'echo $((6 * 7)); exec sleep 600'\n")
	s.await(t, "40 120\r\n42")

	child := b.fork(1)[0]
	s.press("\x03")
	s.press("echo status $?; seq 5000; exit 3\n")
	exit, err := s.wait()
	require.NoError(t, err)
	assert.Equal(t, 3, exit.ExitCode)
	assert.Contains(t, s.String(), "status 130")
	assert.Contains(t, s.String(), "4999\r\n5000\r\n")

	processes, err := child.api().Processes(t.Context())
	require.NoError(t, err)
	for _, want := range []string{"keptkept", "moremore"} {
		s = child.openTerminal(client.Terminal{Process: processes[0].ID})
		if want == "keptkept" {
			s.press("\x03")
		}
		s.press("echo $x$x; x=more\n")
		s.await(t, want)
		s.disconnect()
	}
}

func TestAgentATerminalEndsWithItsInput(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	// The input ends while a command, and not the shell's line editor, has the terminal.
	for keys, want := range map[string]string{"sleep 1; echo $((6 * 7))\n": "42", "wc -l\none\ntwo\n": "2\r\n", "": "# "} {
		var output screen
		exit, err := b.api().Terminal(t.Context(), client.Terminal{Keys: strings.NewReader(keys), Screen: &output})
		require.NoError(t, err)
		assert.Zero(t, exit.ExitCode)
		assert.Contains(t, output.String(), want)
	}
}

func TestAgentHangingUpEndsATerminal(t *testing.T) {
	t.Parallel()
	b := newNode(t).shell()
	s := b.openTerminal(client.Terminal{Command: "id -u; exec sleep 601", User: "nobody"})
	s.await(t, "65534")
	s.disconnect()
	_, err := s.wait()
	require.ErrorIs(t, err, context.Canceled)
	b.sh("while pidof sleep; do :; done")

	_, err = b.openTerminal(client.Terminal{Cwd: "/absent"}).wait()
	requireCode(t, api.CodeLaunchFailed, err)
	requireCode(t, api.CodeInvalidInput, b.api().Process(b.start("sleep 600", false)).Resize(t.Context(), api.TerminalSize{Cols: 1, Rows: 1}))

	s = b.openTerminal(client.Terminal{Command: "echo up; sleep 600"})
	s.await(t, "up")
	b.terminate()
	_, err = s.wait()
	requireCode(t, api.CodeNotFound, err)
}
