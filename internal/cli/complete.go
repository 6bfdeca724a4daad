package cli

import (
	"context"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// completionTimeout bounds how long a press of Tab waits for a server.
const completionTimeout = 3 * time.Second

// plainWord matches the names from a server that are safe to put on a shell's command line.
var plainWord = regexp.MustCompile(`^\w[\w@.-]*$`)

// lister returns the ids and names of one kind of object, for shell completion. args are the arguments typed so far.
type lister func(ctx context.Context, server *client.Client, args []string) ([]string, error)

func listerOf[T any](fetch func(*client.Client, context.Context) ([]T, error), names func(T) []string) lister {
	return func(ctx context.Context, server *client.Client, _ []string) (all []string, err error) {
		items, err := fetch(server, ctx)
		for _, item := range items {
			all = append(all, names(item)...)
		}
		return all, err
	}
}

func listRevisions(ctx context.Context, server *client.Client, args []string) ([]string, error) {
	revisions, err := server.Workspace(args[0]).Log(ctx)
	ids := []string{api.Head}
	for _, revision := range revisions {
		ids = append(ids, revision.ID)
	}
	return ids, err
}

// listerFor returns the lister for a placeholder in a usage line, such as WS in `ws bind ID WS`, or for a flag's name. It may return nil.
func listerFor(command *cobra.Command, word string) lister {
	switch parent := command.Parent().Name(); {
	case word == "ID" && parent == "keys":
		return listerOf((*client.Client).Keys, func(k api.Key) []string { return []string{k.ID} })
	case word == "NAME" && command.Name() != "create":
		word = parent
	}
	switch word {
	case "ID":
		return listerOf((*client.Client).List, func(s api.Sandbox) []string { return []string{s.ID, s.Name} })
	case "pool":
		return listerOf((*client.Client).Pools, func(p api.Pool) []string { return []string{p.Name} })
	case "template":
		return listerOf((*client.Client).Templates, func(t api.Template) []string { return []string{t.Name} })
	case "workspace", "WS", "SRC", "DST":
		return listerOf((*client.Client).Workspaces, func(w api.Workspace) []string { return []string{w.Name} })
	case "snapshot", "CHECKPOINT":
		return listerOf((*client.Client).Checkpoints, func(c api.Checkpoint) []string { return []string{c.ID} })
	case "REV":
		return listRevisions
	}
	return nil
}

// addCompletions sets up shell completion for every command below parent.
func (a *app) addCompletions(parent *cobra.Command) {
	fixed := map[string][]string{
		"image": {api.DefaultPack, api.DevPack, "shell"}, "pack": {api.DefaultPack, api.DevPack, "shell"}, "output": {"table", "json"},
		"isolation": {string(api.IsolationHardware)}, "on-idle": {api.OnIdlePause, api.OnIdleTerminate},
	}
	for _, command := range parent.Commands() {
		if command.HasSubCommands() {
			a.addCompletions(command)
			continue
		}
		command.ValidArgsFunction = a.completeArgument
		// Registering fails only for a flag that this command lacks.
		for flag, values := range fixed {
			_ = command.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveDefault))
		}
		for _, flag := range []string{"pool", "template", "workspace", "snapshot"} {
			_ = command.RegisterFlagCompletionFunc(flag, func(command *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
				return a.suggest(command.Context(), listerFor(command, flag), nil, typed), cobra.ShellCompDirectiveNoFileComp
			})
		}
	}
}

func (a *app) completeArgument(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	words := slices.DeleteFunc(strings.Fields(command.Use)[1:], func(word string) bool { return word == "[flags]" })
	if len(words) == 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	word := words[min(len(args), len(words)-1)]
	repeats := strings.HasSuffix(word, "...")
	list := listerFor(command, strings.Trim(word, "[]."))
	if list == nil || len(args) >= len(words) && !repeats {
		return nil, cobra.ShellCompDirectiveDefault
	}
	names := a.suggest(command.Context(), list, args, typed)
	if repeats {
		names = slices.DeleteFunc(names, func(name string) bool { return slices.Contains(args, name) })
	}
	if len(names) == 0 && strings.HasPrefix(word, "[") {
		return nil, cobra.ShellCompDirectiveDefault // the argument after an optional one may be a path
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// suggest returns the names that begin with typed. It never starts a daemon, and returns nothing if anything fails.
func (a *app) suggest(ctx context.Context, list lister, args []string, typed string) []string {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	options := a.options
	options.NoStart, options.Progress = true, nil
	server, err := client.New(ctx, options)
	if err != nil {
		return nil
	}
	defer server.Close()
	names, err := list(ctx, server, args)
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) || !plainWord.MatchString(name) })
}
