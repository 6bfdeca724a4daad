package client

import (
	"context"
	"net/http"
	"net/url"

	"mitos.run/mitos/api"
)

// Pause stores the sandbox on disk, and ends its VM.
func (s *Sandbox) Pause(ctx context.Context) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/pause", nil)
}

// Resume resumes a paused sandbox.
func (s *Sandbox) Resume(ctx context.Context, request api.ResumeRequest) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/resume", request)
}

// Checkpoint stores a snapshot of the sandbox. The sandbox keeps running.
func (s *Sandbox) Checkpoint(ctx context.Context, request api.CheckpointRequest) (api.Checkpoint, error) {
	return call[api.Checkpoint](ctx, s.client, http.MethodPost, s.path+"/checkpoints", request)
}

// Checkpoints lists the checkpoints that the sandbox can roll back to, oldest first.
func (s *Sandbox) Checkpoints(ctx context.Context) ([]api.Checkpoint, error) {
	list, err := call[api.CheckpointList](ctx, s.client, http.MethodGet, s.path+"/checkpoints", nil)
	return list.Checkpoints, err
}

// Rollback restores the processes, memory and disk of a checkpoint.
func (s *Sandbox) Rollback(ctx context.Context, request api.RollbackRequest) (api.Sandbox, error) {
	return call[api.Sandbox](ctx, s.client, http.MethodPost, s.path+"/rollback", request)
}

// Checkpoints lists every checkpoint, oldest first.
func (c *Client) Checkpoints(ctx context.Context) ([]api.Checkpoint, error) {
	list, err := call[api.CheckpointList](ctx, c, http.MethodGet, "/v1/snapshots", nil)
	return list.Checkpoints, err
}

// Checkpoint describes one checkpoint.
func (c *Client) Checkpoint(ctx context.Context, id string) (api.Checkpoint, error) {
	return call[api.Checkpoint](ctx, c, http.MethodGet, "/v1/snapshots/"+url.PathEscape(id), nil)
}

// RemoveCheckpoint deletes a checkpoint.
func (c *Client) RemoveCheckpoint(ctx context.Context, id string) error {
	return c.do(ctx, http.MethodDelete, "/v1/snapshots/"+url.PathEscape(id), nil)
}
