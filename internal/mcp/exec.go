package mcp

import (
	"context"
	"fmt"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

func (s *server) addExecTool() {
	addTool(s, &sdk.Tool{
		Name: "exec", Title: "Run a command", Annotations: runsAnything(),
		Description: "Run a shell command in a sandbox, and return its exit code and output. Each call has a new shell, so cd and export do not last. " +
			"To leave a server running, use `COMMAND >log 2>&1 &`. Long output is cut to its start and its end.",
	}, (*call).exec)
}

type execInput struct {
	target
	Command string            `json:"command" jsonschema:"A line or a script for /bin/sh."`
	Stdin   string            `json:"stdin,omitempty" jsonschema:"The command's standard input. The default is empty."`
	Cwd     string            `json:"cwd,omitempty" jsonschema:"The folder to run in. The default is the image's WORKDIR, else /workspace."`
	Env     map[string]string `json:"env,omitempty" jsonschema:"Environment variables for this command."`
	Timeout seconds           `json:"timeout_seconds,omitempty" jsonschema:"After this many seconds, the command and every process that it started are killed."`
}

func (c *call) exec(ctx context.Context, in execInput) (content, error) {
	sandbox, cwd, err := c.locate(ctx, in.Sandbox, in.Cwd)
	if err != nil {
		return nil, err
	}
	var request api.StreamRequest
	request.ExecRequest = api.ExecRequest{Command: in.Command, Stdin: in.Stdin, Cwd: cwd, Env: in.Env, TimeoutMS: in.Timeout.milliseconds()}
	// Streamed, since a blocking exec keeps only the start of very long output.
	var stdout, stderr excerpt
	started := time.Now()
	exit, err := sandbox.Stream(ctx, request, client.Stdio{Stdout: &stdout, Stderr: &stderr})
	if err != nil {
		return nil, err
	}
	status := fmt.Sprintf("exit code: %d", exit.ExitCode)
	if exit.TimedOut {
		status += fmt.Sprintf(" (timed out after %d s; raise timeout_seconds, or run it in the background)", in.Timeout)
	}
	if exit.OutOfMemory {
		status += " (the sandbox ran out of memory, and a process of this command was killed)"
	}
	const advice = "To see them, redirect the output to a file, and use read_file or grep."
	report := status + "\n" + section("stdout", stdout.text(advice)) + section("stderr", stderr.text(advice))
	if exit.ExitCode != 0 {
		report += networkNote(ctx, sandbox, started)
	}
	return text(report), nil
}
