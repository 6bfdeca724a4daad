package lifecycle

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEveryPhaseCanEndAndCanRunAgain(t *testing.T) {
	for phase := range transitions {
		require.NoError(t, CheckTransition(phase, Ended))
		require.NoError(t, CheckTransition(phase, Running))
		require.Error(t, CheckTransition(Ended, phase))
	}
}

func TestASandboxWithoutAVMCannotLoseOne(t *testing.T) {
	require.EqualError(t, CheckTransition(Paused, Lost), "a sandbox that is paused cannot become lost")
	require.Error(t, CheckTransition(IdlePaused, Lost))
}
