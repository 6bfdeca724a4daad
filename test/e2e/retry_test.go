package e2e

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestEngineARepeatedForkHasAllItsChildrenAfterACrashOrItsParentsEnd(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	parent := n.shell()
	request := api.ForkRequest{Replicas: new(8), IdempotencyKey: "the one fork"}
	first, forked := parent.api(), make(chan struct{})
	// The client would repeat the request by itself, so it is cancelled at the crash.
	ctx, giveUp := context.WithCancel(t.Context())
	go func() {
		defer close(forked)
		_, _ = first.Fork(ctx, request)
	}()
	for records := []string{}; len(records) < 2 && t.Context().Err() == nil; {
		records, _ = filepath.Glob(filepath.Join(n.Home.VMs(), "*", "sandbox.json"))
	}
	n.Stop(syscall.SIGKILL)
	giveUp()
	<-forked
	n.start(n.Home)

	repeated, err := parent.api().Fork(t.Context(), request)
	require.NoError(t, err)
	require.Len(t, repeated.Sandboxes, 8)
	require.Len(t, n.ids(), 9)

	parent.terminate()
	again, err := parent.api().Fork(t.Context(), request)
	require.NoError(t, err)
	require.Equal(t, repeated, again)
}

func TestEngineTheLargestEnvThatACreateAcceptsCanRunACommand(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	envOf := func(kibibytes int) map[string]string {
		env := map[string]string{}
		for i := range 10 {
			env[fmt.Sprint("V", i)] = strings.Repeat("x", kibibytes<<10/10)
		}
		return env
	}
	_, err := n.Create(t.Context(), api.CreateRequest{Image: "shell", Env: envOf(600)})
	require.Contains(t, requireCode(t, api.CodeInvalidInput, err).Cause, "511 KiB")
	require.Equal(t, "ok", n.create(api.CreateRequest{Image: "shell", Env: envOf(510)}).sh("echo ok"))
}
