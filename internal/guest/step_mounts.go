package guest

import (
	"context"
	"encoding/json"
	"io"
	"sync"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// Stage unpacks a tar archive outside the guest's root filesystem, for MountStep. Its top entry must be protocol.StagedName.
func (c *Client) Stage(ctx context.Context, staged protocol.Staged, archive io.Reader) error {
	return c.runTool(ctx, protocol.ToolStage, staged, func(w io.Writer) error { return tarToMembers(archive, w) }, nil)
}

// PackStaged writes staged content as a tar archive. The archive has no entries if the content is unchanged since it was staged or last packed.
func (c *Client) PackStaged(ctx context.Context, staged protocol.Staged, w io.Writer) error {
	return c.runTool(ctx, protocol.ToolPackStaged, staged, nil, func(r io.Reader) error { return membersToTar(r, w) })
}

// MountStep mounts staged content for a build step.
func (c *Client) MountStep(ctx context.Context, request protocol.MountStep) error {
	return c.runTool(ctx, protocol.ToolMount, request, nil, nil)
}

// UnmountStep kills every command, and undoes MountStep.
func (c *Client) UnmountStep(ctx context.Context, request protocol.UnmountStep) error {
	return c.runTool(ctx, protocol.ToolUnmount, request, nil, nil)
}

// Relay stages a socket, and returns once it listens. serve then reads the socket's requests and writes its replies, until stop is called.
func (c *Client) Relay(ctx context.Context, request protocol.Relay, serve func(io.ReadWriter)) (stop func(), _ error) {
	argument, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	requests, printed := io.Pipe()
	var running sync.WaitGroup
	stop = func() { cancel(); requests.Close(); running.Wait() }
	// The process's ID is written before its first output, and read only after that.
	var process string
	running.Go(func() {
		command := Command{Argv: []string{protocol.ToolProgram, protocol.ToolRelay, string(argument)}, Dir: "/", OpenStdin: true}
		_, err := c.Run(ctx, command, func(event api.Event) (err error) {
			switch event.Type {
			case api.EventStart:
				process = event.Process
			case api.EventStdout:
				_, err = printed.Write(event.Data)
			}
			return err
		})
		if err == nil {
			err = ToolError("the socket's relay has ended")
		}
		printed.CloseWithError(err)
	})
	if _, err := io.ReadFull(requests, make([]byte, 1)); err != nil {
		stop()
		return nil, err
	}
	running.Go(func() {
		defer requests.Close()
		serve(struct {
			io.Reader
			io.Writer
		}{requests, toolInput{ctx, c, process}})
	})
	return stop, nil
}
