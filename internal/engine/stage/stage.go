// Package stage gives the engine scratch folders for snapshots. A snapshot is taken into a stage and then published in one step,
// and a stored snapshot is linked into a stage for a restore. So a crash never leaves half of a stored snapshot.
package stage

import (
	"os"

	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// With calls use with an empty stage in a scope, and afterwards removes whatever is left in the stage.
// If the guest holds secrets, the stage has a vault, which keeps the guest's memory from reaching a disk unencrypted.
func With(family *scope.Scope, secrets secret.Set, use func(vmm.Place) error) error {
	if err := family.Hold(); err != nil {
		return err
	}
	defer family.Release()
	dir, err := family.Stage("snapshot-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	stage := vmm.Place{Dir: dir}
	if secrets.InGuest() {
		stage.Vault = vmm.Vault{}
	}
	defer stage.Vault.Close()
	return use(stage)
}

// Borrow links a stored snapshot into a stage and decrypts it, ready for a restore. The staged files stay even if the stored snapshot is removed.
func Borrow(stored *snapshot.Snapshot, stage vmm.Place, key *secret.Key) (*snapshot.Snapshot, error) {
	staged, err := stored.LinkInto(stage.Dir)
	if err != nil {
		return nil, err
	}
	return staged, staged.Decrypt(key, stage.Vault)
}

// Publish moves a staged snapshot to the folder target, where it survives a power cut. It encrypts a snapshot that holds secrets.
func Publish(staged *snapshot.Snapshot, target string, key *secret.Key) error {
	if staged.Vault != nil {
		if err := staged.Encrypt(key); err != nil {
			return err
		}
	}
	stage := staged.Dir
	staged.Dir = target
	return dirtree.Publish(stage, target)
}
