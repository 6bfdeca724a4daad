package e2b

// This file has the routes for E2B's snapshots, which are mitos's checkpoints.

import (
	"context"
	"net/http"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

// snapshot is a checkpoint as the SDKs know it.
type snapshot struct {
	SnapshotID string   `json:"snapshotID"`
	Names      []string `json:"names"`
	created    time.Time
}

func describeSnapshot(checkpoint api.Checkpoint) snapshot {
	described := snapshot{checkpoint.ID, []string{}, checkpoint.CreatedAt}
	if name := checkpoint.Metadata[noteName]; name != "" {
		described.Names = []string{name}
	}
	return described
}

func (a *API) snapshot(c server.Call, s api.Sandbox) error {
	var request struct {
		Name   string `json:"name"`
		Memory *bool  `json:"memory"`
	}
	if err := decode(c, &request); err != nil {
		return err
	}
	notes := api.Metadata{}
	noteIf(notes, isOff(request.Memory), noteReboot)
	if request.Name != "" {
		notes[noteName] = request.Name
		id := templateID(request.Name)
		if _, err := a.templates.GetTemplate(c.Context(), id); err == nil || isDefault(id) {
			return api.NewError(api.CodeConflict, "cannot give the snapshot that name", "a template has that name", "Choose another name.")
		}
	}
	made, err := a.checkpoints.Checkpoint(c.Context(), s.ID, api.CheckpointRequest{Metadata: notes})
	if err != nil {
		return err
	}
	return c.Reply(http.StatusCreated, describeSnapshot(made))
}

// findSnapshots returns the snapshots that have this id or name, oldest first. If idOrName is empty, it returns all snapshots.
func (a *API) findSnapshots(ctx context.Context, idOrName string) ([]api.Checkpoint, error) {
	all, err := a.checkpoints.ListCheckpoints(ctx, "")
	id := templateID(idOrName)
	return slices.DeleteFunc(all, func(checkpoint api.Checkpoint) bool {
		name := checkpoint.Metadata[noteName]
		return checkpoint.Ephemeral || idOrName != "" && id != checkpoint.ID && (name == "" || id != templateID(name))
	}), err
}

func (a *API) listSnapshots(c server.Call) error {
	checkpoints, err := a.findSnapshots(c.Context(), c.URL.Query().Get("name"))
	if err != nil {
		return err
	}
	found, source := []snapshot{}, c.URL.Query().Get("sandboxID")
	for _, checkpoint := range checkpoints {
		if source == "" || source == checkpoint.Sandbox {
			found = append(found, describeSnapshot(checkpoint))
		}
	}
	return replyWithPage(c, found, func(s snapshot) string { return position(s.created, s.SnapshotID) })
}
