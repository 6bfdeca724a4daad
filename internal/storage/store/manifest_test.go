package store

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// The manifest has more chunks than the fixed allowance, so it passes only by the allowance that grows with its size.
func TestTheDensestRealManifestIsNotTooDense(t *testing.T) {
	shortest, err := json.Marshal(Ref{Length: 1})
	require.NoError(t, err)
	chunks := bytes.Repeat(append(shortest, ','), maxMeta/64+1000)
	require.False(t, tooDense(slices.Concat([]byte(`{"files":{"a":{"chunks":[`), chunks, shortest, []byte(`]}}}`))))
}
