package store

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// It has more chunks than a manifest of any size is allowed.
func TestTheDensestRealManifestIsNotTooDense(t *testing.T) {
	shortest, err := json.Marshal(Ref{Length: 1})
	require.NoError(t, err)
	chunks := bytes.Repeat(append(shortest, ','), maxMeta/64+1000)
	require.False(t, tooDense(slices.Concat([]byte(`{"files":{"a":{"chunks":[`), chunks, shortest, []byte(`]}}}`))))
}
