package cli

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func (a *app) poolCommand() *cobra.Command {
	return group("pool", "Keep spare sandboxes ready", a.createPoolCommand(), a.listPoolsCommand(), a.scalePoolCommand(),
		a.eachCommand("refresh NAME...", "Replace pools' spares, after pulling their images' tags again",
			func(ctx context.Context, server *client.Client, name string) error {
				_, err := server.RefreshPool(ctx, name)
				return err
			}),
		a.eachCommand("rm NAME...", "Delete pools; their sandboxes keep running",
			func(ctx context.Context, server *client.Client, name string) error {
				return server.RemovePool(ctx, name)
			}))
}

// sizeFlags say how many spares a pool keeps.
type sizeFlags struct {
	command  *cobra.Command
	replicas int
	scale    api.Autoscale
	cooldown seconds
}

func (f *sizeFlags) addTo(command *cobra.Command) {
	f.command, f.cooldown = command, seconds(30*time.Second)
	flags := command.Flags()
	flags.IntVar(&f.replicas, "replicas", 1, "keep this many spares")
	flags.IntVar(&f.scale.MinWarm, "min-warm", 0, "autoscale: the fewest spares")
	flags.IntVar(&f.scale.MaxWarm, "max-warm", 0, "autoscale: the most spares")
	flags.IntVar(&f.scale.TargetSpare, "target-spare", 1, "autoscale: spares to keep beyond the number of sandboxes in use")
	flags.Var(&f.cooldown, "cooldown", "autoscale: how long to keep surplus spares before removing them")
	for _, name := range []string{"min-warm", "max-warm", "target-spare", "cooldown"} {
		command.MarkFlagsMutuallyExclusive("replicas", name)
	}
}

func (f *sizeFlags) size() (api.PoolSize, error) {
	given := f.command.Flags().Changed
	switch {
	case given("max-warm"):
		f.scale.CooldownSeconds = new(int(f.cooldown.in(time.Second)))
		return api.PoolSize{Autoscale: &f.scale}, nil
	case given("min-warm") || given("target-spare") || given("cooldown"):
		return api.PoolSize{}, api.Invalid("command line", "autoscaling needs an upper bound", "Add --max-warm.")
	}
	return api.PoolSize{Replicas: &f.replicas}, nil
}

func (a *app) createPoolCommand() *cobra.Command {
	var source sourceFlags
	var size sizeFlags
	command := &cobra.Command{
		Use: "create NAME", Short: "Create a pool, which fills in the background", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			from, err := source.request()
			if err != nil {
				return err
			}
			spec := api.PoolSpec{Image: from.Image, Template: from.Template, Resources: from.Resources, Isolation: from.Isolation}
			if spec.Image == "" && spec.Template == "" {
				spec.Image = api.DefaultPack
			}
			if spec.PoolSize, err = size.size(); err != nil {
				return err
			}
			pool, err := server.CreatePool(ctx, api.PoolRequest{Name: args[0], PoolSpec: spec})
			if err == nil {
				fmt.Println(pool.Name)
			}
			return err
		}),
	}
	source.addTo(command)
	size.addTo(command)
	return command
}

func (a *app) scalePoolCommand() *cobra.Command {
	var size sizeFlags
	command := &cobra.Command{
		Use: "scale NAME", Short: "Change how many spares a pool keeps", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			wanted, err := size.size()
			if err == nil {
				_, err = server.ScalePool(ctx, args[0], wanted)
			}
			return err
		}),
	}
	size.addTo(command)
	command.MarkFlagsOneRequired("replicas", "max-warm")
	return command
}

func (a *app) listPoolsCommand() *cobra.Command {
	return listCommand(a, "List pools", (*client.Client).Pools, []string{"NAME", "SOURCE", "READY", "DESIRED", "IN-USE", "SIZE", "PROBLEM"},
		func(p api.Pool) []string {
			var size, problem string
			if p.Autoscale != nil {
				size = fmt.Sprintf("%d to %d", p.Autoscale.MinWarm, p.Autoscale.MaxWarm)
			} else if p.Replicas != nil {
				size = strconv.Itoa(*p.Replicas)
			}
			if p.Error != nil {
				problem = p.Error.Error()
			}
			return []string{p.Name, p.Image + p.Template, strconv.Itoa(p.Ready), strconv.Itoa(p.Desired), strconv.Itoa(p.InUse), size, problem}
		})
}
