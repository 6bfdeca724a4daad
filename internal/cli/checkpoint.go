package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

func addDiscardFlag(command *cobra.Command, request *api.ResumeRequest) {
	command.Flags().BoolVar(&request.DiscardMemory, "discard-memory", false, "discard the stored memory and boot from the disks: files are kept, but processes are lost")
}

func (a *app) pauseCommand() *cobra.Command {
	return a.eachCommand("pause ID...", "Store sandboxes on disk, and free their memory", func(ctx context.Context, server *client.Client, id string) error {
		_, err := server.Sandbox(id).Pause(ctx)
		return err
	})
}

func (a *app) resumeCommand() *cobra.Command {
	var request api.ResumeRequest
	command := a.eachCommand("resume ID...", "Resume paused sandboxes, or boot lost ones with --discard-memory", func(ctx context.Context, server *client.Client, id string) error {
		_, err := server.Sandbox(id).Resume(ctx, request)
		return err
	})
	addDiscardFlag(command, &request)
	return command
}

func (a *app) checkpointCommand() *cobra.Command {
	return &cobra.Command{
		Use: "checkpoint ID", Short: "Store a snapshot of a sandbox, and print its id", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			checkpoint, err := server.Sandbox(args[0]).Checkpoint(ctx, api.CheckpointRequest{})
			if err == nil {
				fmt.Println(checkpoint.ID)
			}
			return err
		}),
	}
}

func (a *app) rollbackCommand() *cobra.Command {
	var request api.RollbackRequest
	command := &cobra.Command{
		Use: "rollback ID [CHECKPOINT]", Short: "Roll a sandbox back to a checkpoint, by default its newest", Args: cobra.RangeArgs(1, 2),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			if len(args) == 2 {
				// An empty argument probably comes from an unset shell variable. Using the newest checkpoint instead could lose work.
				if args[1] == "" {
					return api.Invalid("command line", "the checkpoint is empty", "Give a checkpoint's id, or leave out the argument to use the newest.")
				}
				request.Checkpoint = args[1]
			}
			_, err := server.Sandbox(args[0]).Rollback(ctx, request)
			return err
		}),
	}
	addDiscardFlag(command, &request.ResumeRequest)
	return command
}

func (a *app) snapshotCommand() *cobra.Command {
	return group("snapshot", "List and delete checkpoints",
		listCommand(a, "List checkpoints", (*client.Client).Checkpoints, []string{"ID", "SANDBOX", "IMAGE", "UNIQUE-DISK", "AGE"},
			func(c api.Checkpoint) []string {
				return []string{c.ID, c.Sandbox, c.Image, display.Mebibytes(c.SizeBytes), display.Age(c.CreatedAt)}
			}),
		a.eachCommand("rm CHECKPOINT...", "Delete checkpoints; sandboxes created from them keep running",
			func(ctx context.Context, server *client.Client, id string) error {
				return server.RemoveCheckpoint(ctx, id)
			}),
	)
}
