package gateway

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/service"
)

// oneGuest is a node that returns the same guest for every sandbox.
type oneGuest struct {
	node.Client
	guest service.Guest
}

func (n oneGuest) Guest(string, bool) service.Guest { return n.guest }

// stubGuest is a guest whose Stat returns err.
type stubGuest struct {
	service.Guest
	err error
}

func (a stubGuest) Stat(context.Context, string) (api.DirEntry, error) { return api.DirEntry{}, a.err }

func TestOnlyItsNodeRefusesAPausedSandbox(t *testing.T) {
	open := func(reported api.Phase, answer error) error {
		member := &fleet.Member{Client: oneGuest{guest: stubGuest{err: answer}}}
		_, err := New(nil).openGuest(t.Context(), located{Member: member, vm: api.Sandbox{Phase: reported}})
		return err
	}
	refusal := api.NewError(api.CodeSandboxPaused, "the sandbox does not run", "it is paused", "Resume it.")
	assert.ErrorIs(t, open(api.PhasePaused, refusal), refusal)
	assert.NoError(t, open(api.PhasePaused, nil), "the sandbox has woken, or the report was stale")
	assert.NoError(t, open(api.PhaseReady, refusal), "a running sandbox needs no trial call")
}
