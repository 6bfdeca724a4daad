package mcp

import (
	"context"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

func (s *server) addCheckpointTools() {
	addTool(s, &sdk.Tool{
		Name: "checkpoint", Title: "Checkpoint a sandbox", Annotations: adds(),
		Description: "Save a sandbox's files, running processes and interpreter variables, and return the checkpoint's id. " +
			"The sandbox keeps running. Pass the id to rollback or create_sandbox. The checkpoint is deleted with the last sandbox that can roll back to it.",
	}, (*call).checkpoint)
	addTool(s, &sdk.Tool{
		Name: "rollback", Title: "Roll a sandbox back", Annotations: overwrites(),
		Description: "Roll a sandbox back to a checkpoint, and discard everything that has happened in it since. The sandbox keeps its id. " +
			"Use a checkpoint of this sandbox, a checkpoint that its parent had when it was forked, or the checkpoint that it was created from. " +
			"The checkpoint can be used again. This also works on a Lost sandbox, but resume keeps that sandbox's newer files.",
	}, (*call).rollback)
	addTool(s, &sdk.Tool{
		Name: "delete_checkpoint", Title: "Delete a checkpoint", Annotations: overwrites(),
		Description: "Delete a checkpoint that is no longer needed, to free its disk space. No sandbox is changed.",
	}, (*call).removeCheckpoint)
}

type checkpointView struct {
	ID        string    `json:"id"`
	Sandbox   string    `json:"sandbox" jsonschema:"The sandbox that the checkpoint was taken from."`
	CreatedAt time.Time `json:"created_at"`
}

func viewOfCheckpoint(c api.Checkpoint) checkpointView {
	return checkpointView{ID: c.ID, Sandbox: c.Sandbox, CreatedAt: c.CreatedAt.Truncate(time.Second)}
}

func (c *call) checkpoint(ctx context.Context, in target) (checkpointView, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return checkpointView{}, err
	}
	ctx, cancel := linger(ctx)
	defer cancel()
	// Ephemeral, so that it expires with the sandboxes if this program is killed.
	made, err := sandbox.Checkpoint(ctx, api.CheckpointRequest{Ephemeral: true})
	if err != nil {
		return checkpointView{}, err
	}
	c.checkpoints.add(made.ID)
	return viewOfCheckpoint(made), nil
}

type checkpointInput struct {
	Checkpoint string `json:"checkpoint" jsonschema:"The checkpoint's id."`
}

type rollbackInput struct {
	target
	checkpointInput
}

func (c *call) rollback(ctx context.Context, in rollbackInput) (sandboxView, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return sandboxView{}, err
	}
	if err := c.checkOwnCheckpoint(in.Checkpoint); err != nil {
		return sandboxView{}, err
	}
	restored, err := sandbox.Rollback(ctx, api.RollbackRequest{Checkpoint: in.Checkpoint})
	return viewOf(restored), err
}

func (c *call) removeCheckpoint(ctx context.Context, in checkpointInput) (content, error) {
	if err := c.checkOwnCheckpoint(in.Checkpoint); err != nil {
		return nil, err
	}
	return text("Deleted " + in.Checkpoint + "."), c.deleteCheckpoint(ctx, c.mitos, in.Checkpoint)
}
