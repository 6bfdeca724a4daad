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

type oneGuest struct {
	node.Client
	guest service.Guest
}

func (n oneGuest) Guest(string, bool) service.Guest { return n.guest }

type answering struct {
	service.Guest
	err error
}

func (a answering) Stat(context.Context, string) (api.DirEntry, error) { return api.DirEntry{}, a.err }

func TestOnlyItsNodeRefusesAPausedSandbox(t *testing.T) {
	enter := func(reported api.Phase, answer error) error {
		member := &fleet.Member{Client: oneGuest{guest: answering{err: answer}}}
		_, err := New(nil).enter(t.Context(), located{Member: member, vm: api.Sandbox{Phase: reported}})
		return err
	}
	refusal := api.NewError(api.CodeSandboxPaused, "the sandbox does not run", "it is paused", "Resume it.")
	assert.ErrorIs(t, enter(api.PhasePaused, refusal), refusal)
	assert.NoError(t, enter(api.PhasePaused, nil), "it has woken, or the report was stale")
	assert.NoError(t, enter(api.PhaseReady, refusal), "one that runs costs no call")
}
