package mcp

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

func (s *server) addWorkspaceTools() {
	addTool(s, &sdk.Tool{
		Name: "commit_workspace", Title: "Commit a workspace", Annotations: adds(),
		Description: "Save a sandbox's /workspace as a new revision of the workspace that it was created with. Revisions outlive sandboxes and this session.",
	}, (*call).commit)
	addTool(s, &sdk.Tool{
		Name: "list_workspaces", Title: "List workspaces or revisions", Annotations: reads(),
		Description: "With no arguments, list the workspaces. With workspace, list its revisions, newest first. " +
			"With workspace and revision, list the paths that the revision added, removed and changed.",
	}, (*call).listWorkspaces)
	addTool(s, &sdk.Tool{
		Name: "branch_workspace", Title: "Fork or revert a workspace", Annotations: adds(),
		Description: "Make a revision's files the head of another workspace, or of the same workspace to revert it. " +
			"No revision is lost, and running sandboxes keep their files.",
	}, (*call).branch)
}

type commitInput struct {
	target
	Message string `json:"message,omitempty"`
}

func (c *call) commit(ctx context.Context, in commitInput) (content, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return nil, err
	}
	done, err := sandbox.Commit(ctx, api.CommitRequest{Message: in.Message})
	return text(describeCommit(done)), err
}

func describeCommit(done api.Commit) string {
	switch {
	case done.Unchanged:
		return cmp.Or(done.Notice, "Nothing has changed in the workspace.")
	case done.Revision != nil:
		return strings.TrimSpace(fmt.Sprintf("Committed %s. %s", done.Revision.ID, done.Notice))
	}
	return ""
}

type workspacesInput struct {
	Workspace string  `json:"workspace,omitempty"`
	Revision  string  `json:"revision,omitempty" jsonschema:"A revision's id, or head."`
	Offset    ordinal `json:"offset,omitempty" jsonschema:"The first line to show, counted from 1."`
}

func (c *call) listWorkspaces(ctx context.Context, in workspacesInput) (content, error) {
	lines, err := c.describeWorkspaces(ctx, in)
	shown := entriesFrom(lines, in.Offset)
	if next := max(int(in.Offset), 1) + len(shown); next <= len(lines) {
		shown = append(shown, fmt.Sprintf("[There are more. Call again with offset %d.]", next))
	}
	return text(shorten(cmp.Or(strings.Join(shown, "\n"), "There are none."), "Call again with a later offset.")), err
}

func (c *call) describeWorkspaces(ctx context.Context, in workspacesInput) (lines []string, _ error) {
	switch workspace := c.mitos.Workspace(in.Workspace); {
	case in.Workspace == "":
		all, err := c.mitos.Workspaces(ctx)
		for _, w := range all {
			lines = append(lines, fmt.Sprintf("%s: %d revisions", w.Name, w.Revisions))
		}
		return lines, err
	case in.Revision == "":
		log, err := workspace.Log(ctx)
		for _, r := range log {
			lines = append(lines, fmt.Sprintf("%s head=%t phase=%s parent=%s lineage=%s files=%d %.200q", r.ID, r.Head, r.Phase, cmp.Or(r.Parent, "none"), r.Lineage, r.Files, r.Message))
		}
		return lines, err
	default:
		diff, err := workspace.Diff(ctx, in.Revision, "")
		for i, paths := range [][]string{diff.Added, diff.Removed, diff.Changed} {
			for _, path := range paths {
				lines = append(lines, fmt.Sprintf("%s %q", []string{"added", "removed", "changed"}[i], path))
			}
		}
		return lines, err
	}
}

type branchInput struct {
	Workspace string `json:"workspace"`
	Revision  string `json:"revision" jsonschema:"A revision's id, or head."`
	Into      string `json:"into,omitempty" jsonschema:"The workspace to fork into, which is created if it does not exist. Leave it out to revert."`
}

func (c *call) branch(ctx context.Context, in branchInput) (content, error) {
	made, err := c.mitos.Workspace(in.Workspace).Fork(ctx, in.Revision, cmp.Or(in.Into, in.Workspace))
	return text(fmt.Sprintf("The head of %s is now %s.", made.Workspace, made.ID)), err
}
