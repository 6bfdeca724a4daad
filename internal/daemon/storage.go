package daemon

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/drivers"
)

// openKMS opens the key service that wraps the node's data keys. It returns nil if encryption is off.
func (c Config) openKMS(ctx context.Context, state home.Dir) (kms.KMS, error) {
	const remedy = "Give --enable-encryption, and as --kms either awskms:KEY or a file from `openssl rand -hex 32`."
	switch {
	case !c.EnableEncryption && c.KMS == "":
		return nil, nil
	case !c.EnableEncryption || c.KMS == "":
		return nil, api.Invalid("encryption settings", "only one of --enable-encryption and --kms is given", remedy)
	}
	if file, err := filepath.Abs(kms.File(c.KMS)); err == nil && kms.File(c.KMS) != "" && filetree.Within(file, string(state)) {
		return nil, api.Invalid("--kms", "the key file lies in the state folder, so whoever has the data would have the key", "Keep the key file on another disk, or in a tmpfs.")
	}
	return kms.Open(ctx, c.KMS)
}

// openDiskStore opens the disk store if it already exists, or if forks would copy whole disks without it.
// An encrypted node gets no disk store, because the disks of a sandbox and its forks must stay in their own encrypted container.
func openDiskStore(ctx context.Context, disks *diskstore.Store, options engine.Options) error {
	options.Scopes.Disks = disks
	if diskstore.Exists(options.Home) {
		return disks.Open(ctx)
	}
	if options.Scopes.Encrypted() || !drivers.NeedsDiskStore(options.Host.Platform(), string(options.Home)) {
		return nil
	}
	if err := disks.Open(ctx); err != nil {
		options.Log.Warn("there is no disk store, so each fork copies its parent's disk; see `mitos doctor`", "error", err)
	}
	return nil
}

// openStorage opens the secret key and the chunk stores, and puts them in the engine's options. options.Scopes must be set already.
func (c Config) openStorage(ctx context.Context, options *engine.Options, keyService kms.KMS) (err error) {
	scopes := options.Scopes
	if options.SecretKey, err = c.secretKey(scopes); err != nil {
		return err
	}
	if options.Chunks, err = openStore(ctx, scopes, options.Home.Store()); err != nil || c.Store == "" {
		return err
	}
	// A missing folder is not created, because it may be on a volume that is not mounted.
	if dir, _ := filepath.Abs(c.Store); !strings.Contains(c.Store, "://") {
		if info, missing := os.Stat(dir); missing != nil || !info.IsDir() || dir == options.Home.Store() {
			return api.Invalid("--store", dir+" is not a folder, or is the node's own store", "Create a separate folder for the store, or give s3://BUCKET/PREFIX.")
		}
	}
	if !scopes.Encrypted() {
		options.WorkspaceStore, err = openStore(ctx, scopes, c.Store)
		options.Remotes.Store = options.WorkspaceStore
		return err
	}
	// Each node keeps its workspaces in a separate store. Their keys stay on the node, so no other node could tell which of their chunks are in use.
	encrypted := strings.TrimSuffix(c.Store, "/") + "/encrypted/"
	if options.WorkspaceStore, err = openStore(ctx, scopes, encrypted+scopes.Node.ID); err != nil {
		return err
	}
	options.Remotes.Store, err = openShared(ctx, keyService, encrypted+"shared")
	return err
}

func openStore(ctx context.Context, scopes *scope.Set, location string) (*store.Store, error) {
	objects, err := backend.Open(ctx, location)
	if err != nil || !scopes.Encrypted() {
		return store.New(objects), err
	}
	return store.NewEncrypted(ctx, objects, scopes.Keys, scopes.Node.ID)
}

// openShared opens an encrypted store that holds its own wrapped keys, so every node with the same KMS can read it.
func openShared(ctx context.Context, keyService kms.KMS, location string) (*store.Store, error) {
	const root = "shared"
	objects, err := backend.Open(ctx, location)
	if err != nil {
		return nil, err
	}
	keys := kms.NewKeyring(keyService, objects)
	if err := keys.Ensure(ctx, root, "all templates that are pushed here"); err != nil {
		return nil, err
	}
	return store.NewEncrypted(ctx, objects, keys, root)
}

// secretKey returns the key that encrypts secrets. Only the default key file is created if it is missing.
// A file named by --secret-key-file may be missing just because its volume is not mounted.
func (c Config) secretKey(scopes *scope.Set) (*secret.Key, error) {
	if c.SecretKeyFile != "" {
		return secret.ReadKey(c.SecretKeyFile)
	}
	return secret.EnsureKey(scopes.Node.SecretKey())
}
