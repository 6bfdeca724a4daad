package engine

import (
	"os"
	"path/filepath"

	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
)

// withStage lends use an empty place in a family's scope for a snapshot of a guest with these secrets, and removes whatever is still there afterwards.
// If the guest holds any, the place has a vault, so that its memory reaches no disk in the clear.
func withStage(family *scope.Scope, secrets secret.Set, use func(vmm.Place) error) error {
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

// borrow stages a stored snapshot for a restore. Its files then stay, even if it is removed meanwhile.
func (e *Engine) borrow(stored *snapshot.Snapshot, stage vmm.Place) (*snapshot.Snapshot, error) {
	twin, err := stored.LinkInto(stage.Dir)
	if err != nil {
		return nil, err
	}
	return twin, twin.Decrypt(e.SecretKey, stage.Vault)
}

// publish adds a document to a staged snapshot, and moves both to where they last.
func (e *Engine) publish(staged *snapshot.Snapshot, target, name string, document any) error {
	if staged.Vault != nil {
		if err := staged.Encrypt(e.SecretKey); err != nil {
			return err
		}
	}
	if err := jsonfile.Write(filepath.Join(staged.Dir, name), document); err != nil {
		return err
	}
	stage := staged.Dir
	staged.Dir = target
	return dirtree.Publish(stage, target)
}
