package driver

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
)

func TestTheConsoleOfAGuestWithSecretsIsWithheldUntilItCanBeRedacted(t *testing.T) {
	t.Parallel()
	r := newRig(t, jail.Policy{})
	vault := vmm.Vault{}
	defer vault.Close()
	saved, _, err := r.restore(r.template).Snapshot(t.Context(), vmm.Place{Dir: r.stage(), Vault: vault})
	require.NoError(t, err)

	child := r.restore(saved)
	r.sh(child, "echo the password is hunter2 > /dev/console")
	require.Eventually(t, func() bool { return strings.Contains(string(child.Machine.Console()), "hunter2") }, time.Minute, 10*time.Millisecond)
	assert.Contains(t, child.LossError().Cause, "withheld")
	assert.NotContains(t, child.LossError().Cause, "hunter2")

	child.RedactWith(strings.NewReplacer("hunter2", "[secret]").Replace)
	assert.Contains(t, child.LossError().Cause, "the password is [secret]")
}
