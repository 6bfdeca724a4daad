package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/util/pipe"
)

func (a *app) workspaceCommand() *cobra.Command {
	command := group("ws", "Keep files in versioned workspaces, which outlive sandboxes",
		a.eachCommand("create NAME...", "Create empty workspaces", func(ctx context.Context, server *client.Client, name string) error {
			_, err := server.CreateWorkspace(ctx, name)
			if err == nil {
				fmt.Println(name)
			}
			return err
		}),
		listCommand(a, "List workspaces", (*client.Client).Workspaces, []string{"NAME", "HEAD", "REVISIONS", "RESUMABLE", "AGE"}, func(w api.Workspace) []string {
			return []string{w.Name, w.Head, strconv.Itoa(w.Revisions), strconv.FormatBool(w.Resumable), display.Age(w.CreatedAt)}
		}),
		a.logCommand(), a.diffCommand(),
		a.onWorkspace("fork SRC REV DST", "Make a revision the head of another workspace, and print the new revision's id", cobra.ExactArgs(3),
			func(ctx context.Context, w *client.Workspace, args []string) error {
				return printRevision(w.Fork(ctx, args[0], args[1]))
			}),
		a.onWorkspace("revert WS REV", "Commit an earlier revision's files as the new head, and print the new revision's id", cobra.ExactArgs(2),
			func(ctx context.Context, w *client.Workspace, args []string) error {
				return printRevision(w.Revert(ctx, args[0]))
			}),
		a.eachCommand("rm WS...", "Delete workspaces, and free the data that only they use", func(ctx context.Context, server *client.Client, name string) error {
			return server.Workspace(name).Remove(ctx)
		}),
		a.bindCommand(), a.commitCommand(), a.importCommand(), a.exportCommand(), a.pushRevisionCommand())
	command.Aliases, command.Long = []string{"workspace"}, command.Short+".\nA REV is a revision's id, a prefix of an id, or head."
	return command
}

// onWorkspace returns a command whose first argument is a workspace. body gets the remaining arguments.
func (a *app) onWorkspace(use, short string, count cobra.PositionalArgs, body func(context.Context, *client.Workspace, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: count, RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
		return body(ctx, server.Workspace(args[0]), args[1:])
	})}
}

func printRevision(made api.Revision, err error) error {
	if err == nil {
		fmt.Println(made.ID)
	}
	return err
}

func (a *app) logCommand() *cobra.Command {
	var as format
	command := a.onWorkspace("log WS", "List a workspace's revisions, newest first", cobra.ExactArgs(1), func(ctx context.Context, w *client.Workspace, _ []string) error {
		log, err := w.Log(ctx)
		if err != nil {
			return err
		}
		header := []string{"REVISION", "HEAD", "PARENT", "PHASE", "RESUMABLE", "LINEAGE", "FILES", "PUSH", "AGE", "MESSAGE"}
		return printList(as, log, header, func(r api.Revision) []string {
			push := ""
			if r.Push != nil && r.Push.Error != nil {
				push = "failed"
			} else if r.Push != nil {
				push = r.Push.Branch
			}
			head := map[bool]string{true: "*"}[r.Head]
			return []string{r.ID, head, r.Parent, r.Phase, strconv.FormatBool(r.Resumable), r.Lineage, strconv.Itoa(r.Files), push, display.Age(r.CreatedAt), fmt.Sprintf("%.60s", r.Message)}
		})
	})
	addFormatFlag(command, &as)
	return command
}

func (a *app) diffCommand() *cobra.Command {
	var as format
	var against string
	command := a.onWorkspace("diff WS [REV]", "List the paths that a revision added (+), removed (-) and changed (~)", cobra.RangeArgs(1, 2),
		func(ctx context.Context, w *client.Workspace, args []string) error {
			diff, err := w.Diff(ctx, cmp.Or(strings.Join(args, ""), api.Head), against)
			if err != nil {
				return err
			} else if as == "json" {
				return printJSON(diff)
			}
			for i, paths := range [][]string{diff.Added, diff.Removed, diff.Changed} {
				for _, path := range paths {
					if strings.ContainsFunc(path, unicode.IsControl) {
						path = strconv.Quote(path)
					}
					fmt.Printf("%c %s\n", "+-~"[i], path)
				}
			}
			return nil
		})
	command.Flags().StringVar(&against, "against", "", "the revision to compare with (default: its parent)")
	addFormatFlag(command, &as)
	return command
}

func (a *app) bindCommand() *cobra.Command {
	var how outputFlags
	command := &cobra.Command{
		Use: "bind ID WS", Short: "Bind a workspace to a sandbox, for the rest of the sandbox's life", Args: cobra.ExactArgs(2),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			_, err := server.Sandbox(args[0]).Bind(ctx, api.BindRequest{Workspace: args[1], Outputs: how.outputs()})
			return err
		}),
	}
	how.addTo(command)
	return command
}

func (a *app) importCommand() *cobra.Command {
	var message string
	command := a.onWorkspace("import WS FOLDER", "Commit a local folder's files as the new head, and print the revision's id", cobra.ExactArgs(2),
		func(ctx context.Context, w *client.Workspace, args []string) error {
			var done api.Commit
			err := sendFolder(args[0], everything, func(archive io.Reader) (err error) { done, err = w.Import(ctx, message, archive); return err })
			return printCommit(done, err)
		})
	command.Flags().StringVarP(&message, "message", "m", "", "message to record with the revision")
	return command
}

func (a *app) exportCommand() *cobra.Command {
	return a.onWorkspace("export WS [REV] FOLDER", "Write the files of a revision, by default the head, into a new or empty folder", cobra.RangeArgs(2, 3),
		func(ctx context.Context, w *client.Workspace, args []string) error {
			dir := args[len(args)-1]
			if entries, _ := os.ReadDir(dir); len(entries) > 0 {
				return api.Invalid("folder", dir+" is not empty", "Give a new or empty folder, so that nothing is overwritten.")
			}
			revision, err := w.Revision(ctx, cmp.Or(strings.Join(args[:len(args)-1], ""), api.Head))
			if err != nil {
				return err
			} else if err := os.MkdirAll(dir, 0o777); err != nil {
				return api.Invalid("folder", err.Error(), "Give a folder that you can write to.")
			}
			return pipe.Run(func(archive io.Writer) error { return w.Export(ctx, revision.ID, archive) }, func(archive io.Reader) error { return filetree.Extract(archive, dir) })
		})
}

func (a *app) pushRevisionCommand() *cobra.Command {
	var to gitFlags
	command := a.onWorkspace("push WS [REV]", "Push a revision to git, and print the commit; without flags, retry the revision's failed push", cobra.RangeArgs(1, 2),
		func(ctx context.Context, w *client.Workspace, args []string) error {
			pushed, err := w.Push(ctx, cmp.Or(strings.Join(args, ""), api.Head), to.output())
			if err == nil {
				report(fmt.Sprintf("Pushed the branch %s.", pushed.Branch))
				reportNotice(pushed.Notice)
				fmt.Println(pushed.Commit)
			}
			return err
		})
	to.addTo(command)
	return command
}
