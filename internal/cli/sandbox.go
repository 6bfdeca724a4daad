package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

func (a *app) sandboxCommand() *cobra.Command {
	inside := Inside{Parent: "mitos sandbox", Noun: "ID", Find: func(ctx context.Context, id string) (*client.Sandbox, error) {
		server, err := client.New(ctx, a.options)
		if err != nil {
			return nil, err
		}
		return server.Sandbox(id), nil
	}}
	return group("sandbox", "Create, use, fork and terminate sandboxes",
		a.createCommand(), a.listSandboxesCommand(), inside.ExecCommand(), a.shellCommand(), inside.CopyCommand(), inside.PortForwardCommand(), a.forkCommand(),
		a.pauseCommand(), a.resumeCommand(), a.checkpointCommand(), a.rollbackCommand(), a.ttlCommand(), a.networkCommand(), a.logsCommand(), a.terminateCommand())
}

func (a *app) createCommand() *cobra.Command {
	var source sourceFlags
	var name, snapshot, onIdle string
	var env []string
	var ttl, idle seconds
	var resume api.ResumeRequest
	var access accessFlags
	var workspace workspaceFlags
	var inherit bool
	command := &cobra.Command{
		Use: "create", Short: "Create a sandbox, and print its id", Args: cobra.NoArgs,
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			request, badSource := source.request()
			variables, badEnv := parseEnv(env)
			if err := errors.Join(badSource, badEnv, access.apply(&request)); err != nil {
				return err
			}
			request.Name, request.Env, request.TTLSeconds = name, variables, ttl.in(time.Second)
			request.Snapshot, request.ResumeRequest, request.AllowSecretInheritance = snapshot, resume, inherit
			request.Idleness = api.Idleness{IdleTimeoutSeconds: idle.in(time.Second), OnIdle: onIdle}
			workspace.apply(&request)
			sandbox, err := server.Create(ctx, request)
			if err == nil {
				reportNotice(sandbox.Notice)
				noteNoNetwork(ctx, server.Sandbox(sandbox.ID), request)
				fmt.Println(sandbox.ID)
			}
			return err
		}),
	}
	source.addWithPoolTo(command)
	addEnvFlag(command, &env)
	command.Flags().StringVar(&name, "name", "", "name that can be used in place of the sandbox's id")
	command.Flags().Var(&ttl, "ttl", "terminate the sandbox, and its forks, after this long (default: never)")
	command.Flags().Var(&idle, "idle-timeout", "apply --on-idle once no request has used the sandbox for this long (default: never)")
	command.Flags().StringVar(&onIdle, "on-idle", "", "what to do with an idle sandbox: pause until the next request (the default), or terminate")
	command.Flags().StringVar(&snapshot, "snapshot", "", "id of a checkpoint to start from")
	command.Flags().BoolVar(&inherit, "allow-secret-inheritance", false, "give the sandbox the checkpoint's secrets")
	addDiscardFlag(command, &resume)
	access.addTo(command)
	workspace.addTo(command)
	return command
}

func (a *app) forkCommand() *cobra.Command {
	var replicas int
	var inherit bool
	command := &cobra.Command{
		Use: "fork ID", Short: "Copy a sandbox, with its processes, and print the children's ids", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			result, err := server.Sandbox(args[0]).Fork(ctx, api.ForkRequest{Replicas: &replicas, AllowSecretInheritance: inherit})
			if err != nil {
				return err
			}
			for _, child := range result.Sandboxes {
				fmt.Println(child.ID)
			}
			report(fmt.Sprintf("The parent was paused for %.1f ms.", result.PauseMS))
			return nil
		}),
	}
	command.Flags().IntVar(&replicas, "replicas", 1, "number of children")
	command.Flags().BoolVar(&inherit, "allow-secret-inheritance", false, "give the children the parent's secrets")
	return command
}

func (a *app) ttlCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ttl ID SECONDS", Short: "Make a sandbox expire this long from now; 0 for never", Args: cobra.ExactArgs(2),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			var ttl seconds
			if err := ttl.Set(args[1]); err != nil {
				return api.Invalid("TTL", fmt.Sprintf("%.40q is not a length of time", args[1]), "Give a number of seconds, or a duration such as 10m.")
			}
			_, err := server.Sandbox(args[0]).SetTTL(ctx, ttl.in(time.Second))
			return err
		}),
	}
}

func (a *app) logsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "logs ID", Short: "Print a sandbox's console, and what its allowlist has denied", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			var console strings.Builder
			err := server.Sandbox(args[0]).Logs(ctx, &console)
			fmt.Print(display.Printable(console.String()))
			return err
		}),
	}
}
