package mcp

import (
	"context"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// lingerTime is how long a request that creates something keeps running after its tool call is cancelled.
const lingerTime = 5 * time.Second

// call is one use of a tool.
type call struct {
	*session
	mitos *client.Client
}

// target is the argument that most tools begin with.
type target struct {
	Sandbox string `json:"sandbox" jsonschema:"The sandbox's id, from create_sandbox or fork."`
}

// sandbox returns a handle on one of the session's own sandboxes. Any other sandbox is reported as not found.
func (c *call) sandbox(ctx context.Context, id string) (*client.Sandbox, error) {
	if c.sandboxes.has(id) {
		// Renewing finds out whether the sandbox has expired. Any other failure will also show in the request that follows.
		_ = c.renew(ctx, c.mitos, id)
	}
	if !c.sandboxes.has(id) {
		return nil, notFound("sandbox", id, "Call list_sandboxes for the ids, or create_sandbox for a new sandbox.")
	}
	return c.mitos.Sandbox(id), nil
}

func (c *call) checkOwnCheckpoint(id string) error {
	if !c.checkpoints.has(id) {
		return notFound("checkpoint", id, "Call list_sandboxes for the ids of checkpoints.")
	}
	return nil
}

func notFound(kind, id, remediation string) error {
	return api.NewError(api.CodeNotFound, fmt.Sprintf("no %s %.80q", kind, id), "this session did not make it, or it has ended", remediation)
}

// linger returns a context that ends lingerTime after ctx. Hanging up at once could lose the id of something that the server has
// just created, and then nobody would remove it. If the work takes longer than that, the server undoes it at the hang-up.
func linger(ctx context.Context) (context.Context, context.CancelFunc) {
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(lingerTime, cancel) })
	return lingering, func() { stop(); cancel() }
}
