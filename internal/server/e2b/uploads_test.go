package e2b

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAFirstUploadAfterTheStartIsRefused(t *testing.T) {
	u := newUploads()
	_, err := u.finish()
	require.NoError(t, err)
	require.ErrorContains(t, u.add("hash", strings.NewReader("late")), "has started")
}
