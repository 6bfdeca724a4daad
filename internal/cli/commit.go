package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// gitFlags say where to push a revision. There is no flag for the password, since other users can read a command line.
type gitFlags struct{ api.GitOutput }

func (f *gitFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.Remote, "git", "", "git remote that the server pushes the files to, logging in with MITOS_GIT_USERNAME and MITOS_GIT_PASSWORD")
	flags.StringVar(&f.Branch, "branch", "", "git branch to push to; may contain {sandbox}, {workspace} and {revision} (default: mitos/{sandbox})")
	flags.StringVar(&f.Base, "base", "", "git branch to start from if --branch does not exist yet (default: the remote's default branch)")
}

// output returns the push that the flags describe, or nil if none of them was given.
func (f gitFlags) output() *api.GitOutput {
	if f.GitOutput == (api.GitOutput{}) {
		return nil
	}
	if _, err := os.Stat(f.Remote); err == nil {
		f.Remote, _ = filepath.Abs(f.Remote)
	} else if strings.HasPrefix(f.Remote, "http") {
		f.Username, f.Password = strings.TrimSpace(os.Getenv("MITOS_GIT_USERNAME")), os.Getenv("MITOS_GIT_PASSWORD")
	}
	return &f.GitOutput
}

// outputFlags say what a commit includes, and where it is pushed.
type outputFlags struct {
	paths []string
	diff  bool
	git   gitFlags
}

func (f *outputFlags) addTo(command *cobra.Command) {
	command.Flags().StringArrayVar(&f.paths, "path", nil, "commit only this path of the workspace, and keep the rest as it was")
	command.Flags().BoolVar(&f.diff, "diff", false, "record the diff with the revision")
	f.git.addTo(command)
}

func (f *outputFlags) outputs() (outputs []api.Output) {
	for _, path := range f.paths {
		outputs = append(outputs, api.Output{Path: path})
	}
	if rest := (api.Output{Diff: f.diff, Git: f.git.output()}); rest != (api.Output{}) {
		outputs = append(outputs, rest)
	}
	return outputs
}

// workspaceFlags bind a new sandbox to a workspace.
type workspaceFlags struct {
	name string
	outputFlags
}

func (f *workspaceFlags) addTo(command *cobra.Command) {
	command.Flags().StringVar(&f.name, "workspace", "", "fill /workspace from this workspace, and commit to it when the sandbox ends")
	f.outputFlags.addTo(command)
}

func (f *workspaceFlags) apply(request *api.CreateRequest) {
	request.Workspace, request.Outputs = f.name, f.outputs()
}

type commitFlags struct {
	api.CommitRequest
	outputFlags
}

func (f *commitFlags) addTo(command *cobra.Command) {
	command.Flags().StringVarP(&f.Message, "message", "m", "", "message to record with the revision")
	command.Flags().BoolVar(&f.Resumable, "resumable", false, "also take a snapshot, so that a new sandbox of this workspace resumes with the same processes")
	f.outputFlags.addTo(command)
}

func (f *commitFlags) request() api.CommitRequest {
	f.Outputs = f.outputs()
	return f.CommitRequest
}

func reportNotice(notice string) {
	if notice != "" {
		report("Note: " + notice)
	}
}

// reportCommit tells the user how a commit went. If its git push failed, it returns that error.
func reportCommit(done api.Commit) error {
	reportNotice(done.Notice)
	switch {
	case done.Unchanged:
		report("Nothing has changed in the workspace.")
	case done.Revision != nil:
		report(fmt.Sprintf("Committed %s to %s.", done.Revision.ID, done.Revision.Workspace))
	}
	if done.Revision == nil || done.Revision.Push == nil {
		return nil
	} else if done.Revision.Push.Error != nil {
		return done.Revision.Push.Error
	}
	report(fmt.Sprintf("Pushed the branch %s.", done.Revision.Push.Branch))
	reportNotice(done.Revision.Push.Notice)
	return nil
}

// printCommit prints the revision's id on stdout, and then calls reportCommit.
func printCommit(done api.Commit, err error) error {
	if err != nil {
		return err
	} else if done.Revision != nil {
		fmt.Println(done.Revision.ID)
	}
	return reportCommit(done)
}

func (a *app) commitCommand() *cobra.Command {
	var how commitFlags
	command := &cobra.Command{
		Use: "commit ID", Short: "Commit a sandbox's workspace, and print the new revision's id", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			return printCommit(server.Sandbox(args[0]).Commit(ctx, how.request()))
		}),
	}
	how.addTo(command)
	return command
}

func (a *app) terminateCommand() *cobra.Command {
	var how commitFlags
	var force bool
	command := a.eachCommand("terminate ID...", "End sandboxes and delete their files, after committing their workspaces",
		func(ctx context.Context, server *client.Client, id string) error {
			return printCommit(server.Sandbox(id).Finish(ctx, api.TerminateRequest{CommitRequest: how.request(), Force: force}))
		})
	command.Aliases = []string{"rm"}
	command.Flags().BoolVar(&force, "force", false, "discard what has not been committed")
	how.addTo(command)
	return command
}
