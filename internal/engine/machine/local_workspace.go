package machine

import (
	"archive/tar"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/util/pipe"
)

// Loading and collecting both end with a sync, so that the guest's disk is never older than the workspace's revision.
// If the VM is then lost, the last commit is made from that disk, and would otherwise undo part of the revision.

func (m *localMachine) LoadWorkspace(ctx context.Context, settings Settings, export func(io.Writer) error) (mark string, _ error) {
	mark, owner := rand.Text(), settings.Defaults.User
	if err := m.Mkdir(ctx, api.WorkspaceDir, owner); err != nil {
		return "", err
	}
	if export != nil {
		err := m.replaceWorkspace(ctx, owner, mark, export)
		if complaint, byGuest := errors.AsType[guest.ToolError](err); byGuest {
			return "", api.Invalid("workspace", "its files cannot be written: "+string(complaint), "If they do not fit, ask for a larger disk.")
		} else if err != nil {
			return "", err
		}
	}
	return mark, m.Sync(ctx)
}

func (m *localMachine) replaceWorkspace(ctx context.Context, owner, mark string, export func(io.Writer) error) error {
	err := pipe.Run(export, func(archive io.Reader) error {
		return m.Unpack(ctx, protocol.Unpack{Path: api.WorkspaceDir + "/", Owner: owner, Replace: true}, archive)
	})
	if err != nil {
		return err
	}
	return m.Edits(ctx, protocol.Edits{Folder: api.WorkspaceDir, Mark: mark, Paths: []string{"."}, Discard: true}, nil)
}

func (m *localMachine) CollectEdits(ctx context.Context, edits Edits, files *filetree.Builder) error {
	request := protocol.Edits{Folder: api.WorkspaceDir, Since: edits.Since, Mark: edits.Mark, Paths: edits.Paths}
	if err := m.Edits(ctx, request, applyEdit(files, edits.Paths)); err != nil {
		return err
	}
	// An upload may be under way, or the loss of an earlier VM may have cut an upload short.
	files.DropNewFiles(protocol.IsPartial)
	return m.Sync(ctx)
}

// applyEdit returns a function that applies one change from a guest to files. A change with no content is a removal.
// Outside the paths that were asked for, the guest may send only the folders above them.
func applyEdit(files *filetree.Builder, paths []string) func(*tar.Header, io.Reader) error {
	return func(header *tar.Header, content io.Reader) error {
		name, err := filetree.CleanPath(header.Name)
		within := slices.ContainsFunc(paths, func(wanted string) bool { return filetree.Within(name, wanted) })
		above := header.Typeflag == tar.TypeDir && slices.ContainsFunc(paths, func(wanted string) bool { return filetree.Within(wanted, name) })
		switch {
		case err != nil:
			return err
		case !within && !above:
			return fmt.Errorf("the guest sent %.200q, which was not asked for", name)
		case content == nil:
			return files.Remove(name)
		}
		return files.Add(header, content)
	}
}
