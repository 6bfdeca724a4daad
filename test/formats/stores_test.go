package formats

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/ram"
)

func keyFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.WriteFile(path, []byte(TestKey), 0o600))
	return path
}

func secretKey(t *testing.T) *secret.Key {
	key, err := secret.ReadKey(keyFile(t))
	require.NoError(t, err)
	return key
}

func manifestAt(t *testing.T, chunks *store.Store, ref string) (transfer.Remote, store.Manifest, error) {
	from, err := transfer.Remotes{Store: chunks}.Open(t.Context(), ref, transfer.Access{Credentials: &api.RegistryAuth{}})
	require.NoError(t, err)
	m, err := from.Manifest(t.Context())
	return from, m, err
}

// Each pushed copy must hold exactly the disks that the template has in its state folder.
func TestPushedTemplatesOpen(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		wrapper, err := kms.Open(t.Context(), keyFile(t))
		require.NoError(t, err)
		objects := backend.Disk(Unpack(t, release, "encrypted-store", t.TempDir()))
		encrypted, err := store.NewEncrypted(t.Context(), objects, kms.NewKeyring(wrapper, objects), "shared")
		require.NoError(t, err)
		plain := store.New(backend.Disk(Unpack(t, release, "store", t.TempDir())))
		built, _ := filepath.Glob(filepath.Join(Unpack(t, release, "home", t.TempDir()), "templates", "*", "snapshots", "*"))
		require.Len(t, built, 1)
		taken, err := snapshot.Open(built[0])
		require.NoError(t, err)

		for chunks, ref := range map[*store.Store]string{plain: Name, encrypted: Name, nil: ServeRegistry(t, release)} {
			from, m, err := manifestAt(t, chunks, ref)
			require.NoError(t, err)
			require.NoError(t, from.Fetch(t.Context(), m.IDs(), func(id store.ID, compressed []byte) error {
				_, err := store.Decompress(id, compressed)
				return err
			}))
			require.Len(t, m.Files, len(taken.Files()))
			for name, file := range m.Files {
				actual, err := os.Open(taken.Path(path.Base(name)))
				require.NoError(t, err)
				require.NoError(t, errors.Join(file.Verify(t.Context(), actual), actual.Close()), name)
			}
		}
	})
}

func TestTheBuildCacheOpens(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		state := home.Dir(Unpack(t, release, "home", t.TempDir()))
		chunks := store.New(backend.Disk(state.Store()))
		held := map[string][]string{}
		require.NoError(t, chunks.List(t.Context(), "cache", func(name string, _ time.Time) error {
			m, err := chunks.Manifest(t.Context(), name)
			require.NoError(t, err)
			var packed bytes.Buffer
			if kind := path.Dir(name); kind == "cache/contexts" {
				tree, err := filetree.Load(t.Context(), chunks, m.Files)
				require.NoError(t, err)
				require.NoError(t, tree.WriteTar(t.Context(), chunks, &packed))
			} else {
				layer, err := chunks.ReadAll(t.Context(), m.Files["layer.tar"])
				require.NoError(t, err)
				packed.Write(layer)
			}
			files, _ := Entries(t, &packed)
			for _, file := range files {
				held[path.Dir(name)] = append(held[path.Dir(name)], file.Name+"="+file.Content)
			}
			return nil
		}))
		require.Contains(t, held["cache/contexts"], "built=by a step")
		require.Contains(t, held["cache/steps"], "built=by a step")

		disks, _ := filepath.Glob(filepath.Join(state.Cache(), "*"))
		require.NotEmpty(t, disks)
		for _, dir := range disks {
			index, err := cache.ReadIndex(dir)
			require.NoError(t, err)
			require.True(t, len(index) == 1 && cache.IsSealed(filepath.Join(dir, vmm.RootFile)))
			damaged, err := index.Damaged(t.Context(), dir, true)
			require.NoError(t, err)
			require.Empty(t, damaged)
		}
	})
}

func TestKeysOpen(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		known, err := keys.Open(keys.Folder(home.Dir(Unpack(t, release, "home", t.TempDir())).Keys()), slog.Default())
		require.NoError(t, err)
		seal, err := known.Sign(Name)
		require.NoError(t, err)
		require.Equal(t, FactsOf(t, release).Seal, seal, "tokens that E2B's SDKs hold stay valid")
	})
}

func TestSecretsOpen(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		records, _ := filepath.Glob(filepath.Join(Unpack(t, release, "home", t.TempDir()), "paused", "*", "sandbox.json"))
		require.Len(t, records, 1)
		var record struct{ Secrets secret.Set }
		require.NoError(t, jsonfile.Read(records[0], math.MaxInt, &record))
		record.Secrets.Open(secretKey(t))
		require.NoError(t, record.Secrets.Err())
		require.NotNil(t, record.Secrets.Broker())
		require.Equal(t, "a "+api.Redacted, record.Secrets.Redact("a "+TestSecret))
	})
}

// A real guest's memory is too large for a sample. This sample's memory has three pages of data, and no VMM has run on it.
func TestEncryptedMemoryOpensWithItsLayers(t *testing.T) {
	Each(t, func(t *testing.T, release fs.FS) {
		s, err := snapshot.Open(Unpack(t, release, "encrypted-snapshot", t.TempDir()))
		require.NoError(t, err)
		vault := vmm.Vault{}
		defer vault.Close()
		require.NoError(t, s.Decrypt(secretKey(t), vault))

		memory, err := ram.Open(s.State)
		require.NoError(t, err)
		defer memory.Close()
		require.NoError(t, vmm.Place{Dir: s.Dir}.Write("merged", memory.Flatten))

		page := func(letter string) string { return strings.Repeat(letter, pages.Size) }
		padded := func(text string) string { return text + strings.Repeat("\x00", 1<<20-len(text)) }
		for name, want := range map[string]string{"merged": padded(page("b") + page("u") + page("d")), "scratch.1": padded("a disk"), vmm.DevicesFile: "devices"} {
			content, err := os.ReadFile(s.Path(name))
			require.NoError(t, err)
			require.True(t, want == string(content), name)
		}
	})
}

func TestNewerFormatsAreRefusedWithARemedy(t *testing.T) {
	refusals := map[string]error{}
	_, refusals["credentials"] = tokenIn(t, []byte(`{"version": 2, "token": "a"}`))

	state := home.Dir(t.TempDir())
	require.NoError(t, os.WriteFile(state.Mark(), []byte("mitos keeps its state in this folder.\nversion 2\n"), 0o600))
	refusals["state folder"] = state.Create()
	require.NoDirExists(t, state.VMs())

	objects := backend.Disk(t.TempDir())
	require.NoError(t, objects.Put(t.Context(), "manifests/templates/"+Name, store.Compress([]byte(`{"version": 2}`))))
	_, _, refusals["manifest"] = manifestAt(t, store.New(objects), Name)

	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, `{"schemaVersion": 2, "config": {"mediaType": "application/vnd.mitos.template.v2+json"}}`)
	}))
	defer server.Close()
	_, _, refusals["artifact"] = manifestAt(t, nil, server.Listener.Addr().String()+"/"+Name)

	var sealed bytes.Buffer
	w, err := secretKey(t).Encrypt(&sealed)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	_, refusals["secret"] = secretKey(t).Decrypt(strings.NewReader(strings.Replace(sealed.String(), "mitos-key-v1", "mitos-key-v2", 1)))

	for what, err := range refusals {
		require.ErrorContains(t, err, "newer mitos", what)
		require.Contains(t, api.AsError(err).Remediation, "Upgrade mitos", what)
	}
}
