package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/template/transfer"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/formats"
)

// pushed writes the samples of a pushed template. The daemon pushes its template, and pushed then publishes a copy without
// the guest's memory to a registry, a store and an encrypted store.
func (g *generator) pushed(c *client.Client) {
	server := httptest.NewServer(registry.New(registry.Logger(slog.NewLogLogger(slog.DiscardHandler, slog.LevelInfo))))
	defer server.Close()
	host := server.Listener.Addr().String()
	open := func(remotes transfer.Remotes, ref string) transfer.Remote {
		return must(remotes.Open(g.ctx, ref, transfer.Access{Credentials: &api.RegistryAuth{}}))
	}
	must(c.PushTemplate(g.ctx, formats.Name, api.PushRequest{Ref: host + "/whole"}))
	whole := open(transfer.Remotes{}, host+"/whole")
	m := must(whole.Manifest(g.ctx))
	var meta struct{ Snapshot snapshot.Snapshot }
	check(json.Unmarshal(m.Meta, &meta))
	m.Meta, m.Files["snapshot/"+vmm.MemoryFile], m.Files["snapshot/"+vmm.DevicesFile] = withoutCPU(m.Meta, meta.Snapshot.Platform), store.File{}, store.File{}
	var chunks sync.Map
	check(whole.Fetch(g.ctx, m.IDs(), func(id store.ID, compressed []byte) error { chunks.Store(id, compressed); return nil }))
	publish := func(remotes transfer.Remotes, ref string) {
		check(open(remotes, ref).Publish(g.ctx, m, func(_ context.Context, id store.ID) ([]byte, error) {
			compressed, _ := chunks.Load(id)
			return compressed.([]byte), nil
		}))
	}

	plain, sealed := g.folder(), g.folder()
	keyring := kms.NewKeyring(must(kms.Open(g.ctx, g.keyFile())), backend.Disk(sealed))
	check(keyring.Ensure(g.ctx, "shared", "a test"))
	publish(transfer.Remotes{Store: store.New(backend.Disk(plain))}, formats.Name)
	publish(transfer.Remotes{Store: must(store.NewEncrypted(g.ctx, backend.Disk(sealed), keyring, "shared"))}, formats.Name)
	g.pack("store", plain)
	g.pack("encrypted-store", sealed)

	ref := host + "/" + formats.Name + ":" + formats.Tag
	publish(transfer.Remotes{}, ref)
	artifact, dir := must(remote.Image(must(name.ParseReference(ref)), remote.WithContext(g.ctx))), g.folder()
	check(os.WriteFile(filepath.Join(dir, formats.Tag), must(artifact.RawManifest()), 0o644))
	check(os.WriteFile(filepath.Join(dir, must(artifact.ConfigName()).Hex), must(artifact.RawConfigFile()), 0o644))
	for _, layer := range must(artifact.Layers()) {
		blob := must(layer.Compressed())
		check(errors.Join(os.WriteFile(filepath.Join(dir, must(layer.Digest()).Hex), must(io.ReadAll(blob)), 0o644), blob.Close()))
	}
	g.pack("registry", dir)
}
