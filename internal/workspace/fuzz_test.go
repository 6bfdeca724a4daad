package workspace

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/test/fuzztest"
)

// peer is another node. It serves this record, and a manifest without files for any revision.
type peer struct {
	transfer.Remote
	record string
}

func (p peer) Manifest(context.Context) (store.Manifest, error) {
	return store.Manifest{Meta: []byte(p.record)}, nil
}

func FuzzPeerRecord(f *testing.F) {
	f.Add(`{"version":1,"name":"../other","id":"same","head":"b","revisions":[{"id":"a"},{"id":"b","parent":"a","push":{"error":{}}},{"id":"b","push":{}}]}`)
	f.Add(`{"version":1,"id":"same","revisions":[{"id":"../../templates/a"}]}`)
	f.Fuzz(func(t *testing.T, theirs string) {
		options := Options{Home: home.Dir(t.TempDir()), Log: slog.New(slog.DiscardHandler), Own: store.New(&fuzztest.Memory{}), Replica: true}
		options.HasCheckpoint = func(string) bool { return false }
		require.NoError(t, os.Mkdir(options.Home.Workspaces(), 0o700))
		s, err := Open(options)
		require.NoError(t, errors.Join(err, s.Ensure(t.Context(), "w", "same")))
		_ = s.Merge(t.Context(), "w", func(string) (transfer.Remote, error) { return peer{record: theirs}, nil }) // a merge that fails must leave the workspace consistent too

		history, err := s.History("w")
		require.NoError(t, err)
		var listed, stored []string
		for _, rev := range history {
			listed = append(listed, "workspaces/same/"+rev.ID)
		}
		require.NoError(t, options.Own.List(t.Context(), "", func(name string, _ time.Time) error { stored = append(stored, name); return nil }))
		require.ElementsMatch(t, listed, stored)
		reopened, err := Open(options)
		require.NoError(t, err)
		require.Equal(t, s.Digests(), reopened.Digests())
	})
}
