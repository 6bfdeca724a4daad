package formats

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"k8s.io/apimachinery/pkg/runtime"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/server/audit"
	"mitos.run/mitos/internal/storage/home"
)

func TestAgentsInSnapshotsAreStillUnderstood(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		stored, messages := Read(t, release, "agent-frames.bin"), Messages()
		var again []byte
		for frames := protocol.NewReader(bytes.NewReader(stored)); len(again) < len(stored); {
			frame, err := frames.Next()
			require.NoError(t, err)
			message := messages[frame.Op][frame.ID-1]
			require.NoError(t, json.Unmarshal(frame.Meta, message), "operation %d", frame.Op)
			RequireKept(t, frame.Meta, message)
			require.Equal(t, "data", string(frame.Data))
			wire, err := frame.Encode()
			require.NoError(t, err)
			again = append(again, wire...)
		}
		require.Equal(t, stored, again)

		stored, tools := Read(t, release, "agent-tools.json"), Tools()
		var requests map[string]json.RawMessage
		require.NoError(t, json.Unmarshal(stored, &requests))
		for name, request := range requests {
			require.NoError(t, json.Unmarshal(request, tools[name]), name)
		}
		RequireKept(t, stored, tools)

		var member bytes.Buffer
		require.NoError(t, Member().Encode(&member))
		require.Equal(t, Read(t, release, "agent-member.bin"), member.Bytes())
		decoded, err := protocol.DecodeMember(&member)
		require.NoError(t, err)
		require.EqualExportedValues(t, Member(), decoded)
	})
}

func TestClusterObjectsOpen(t *testing.T) {
	scheme := runtime.NewScheme()
	require.NoError(t, v1alpha1.AddToScheme(scheme))
	Each(t, func(t *testing.T, release fs.FS) {
		var objects []json.RawMessage
		require.NoError(t, json.Unmarshal(Read(t, release, "objects.json"), &objects))
		require.NotEmpty(t, objects)
		for _, stored := range objects {
			var kind runtime.TypeMeta
			require.NoError(t, json.Unmarshal(stored, &kind))
			object, err := scheme.New(kind.GroupVersionKind())
			require.NoError(t, err)
			require.NoError(t, json.Unmarshal(stored, object))
			RequireKept(t, stored, object)
		}
	})
}

func TestAuditLinesKeepTheirFields(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		path := filepath.Join(t.TempDir(), "audit")
		log, err := audit.Open(path)
		require.NoError(t, err)
		defer log.Close()
		lines := slices.Collect(bytes.Lines(Read(t, release, "audit.jsonl")))
		require.NotEmpty(t, lines)
		for _, line := range lines {
			var entry audit.Entry
			require.NoError(t, json.Unmarshal(line, &entry))
			require.NoError(t, os.Truncate(path, 0))
			require.NoError(t, log.Write(entry))
			written, err := os.ReadFile(path)
			require.NoError(t, err)
			RequireKept(t, line, json.RawMessage(written))
		}
	})
}

func tokenIn(t *testing.T, credentials []byte) (string, error) {
	t.Setenv("MITOS_API_KEY", "")
	t.Setenv("MITOS_CONFIG_DIR", t.TempDir())
	require.NoError(t, os.WriteFile(client.CredentialsFile(), credentials, 0o600))
	return client.FindToken("")
}

func TestCredentialsOpen(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		token, err := tokenIn(t, Read(t, release, "credentials.json"))
		require.NoError(t, err)
		require.Equal(t, FactsOf(t, release).APIKey, token)
	})
}

func TestFilesFromBeforeVersioningStillOpen(t *testing.T) {
	token, err := tokenIn(t, []byte(`{"token": "a", "email": "test@example.com", "org": "acme"}`))
	require.NoError(t, err)
	require.Equal(t, "a", token)

	state := home.Dir(t.TempDir())
	require.NoError(t, errors.Join(os.Mkdir(state.VMs(), 0o700), os.WriteFile(state.Mark(), []byte("mitos keeps its state in this folder.\n"), 0o600)))
	require.NoError(t, state.Create())
}
