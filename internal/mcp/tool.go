package mcp

import (
	"context"
	"errors"
	"reflect"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

// content is a tool result that is written for a model to read. A result of any other type is sent as structured JSON.
type content []sdk.Content

func text(s string) content { return content{&sdk.TextContent{Text: s}} }

// addTool registers a tool. Its input and output schemas are derived from the types of run.
func addTool[In, Out any](s *server, tool *sdk.Tool, run func(*call, context.Context, In) (Out, error)) {
	s.inputSchemas[tool.Name] = schemaOf[In]()
	tool.InputSchema = s.inputSchemas[tool.Name]
	if reflect.TypeFor[Out]() != reflect.TypeFor[content]() {
		tool.OutputSchema = schemaOf[Out]()
	}
	sdk.AddTool(s.protocol, tool, func(ctx context.Context, request *sdk.CallToolRequest, in In) (*sdk.CallToolResult, any, error) {
		owner := s.sessionOf(request.Session)
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(owner.alive, cancel)()

		mitos, err := s.connect(ctx, reportProgress(ctx, request))
		if err != nil {
			return nil, nil, api.AsError(err)
		}
		defer mitos.Close()
		out, err := run(&call{owner, mitos}, ctx, in)
		if err != nil {
			return nil, nil, api.AsError(err)
		}
		if written, ok := any(out).(content); ok {
			return &sdk.CallToolResult{Content: written}, nil, nil
		}
		return nil, out, nil
	})
}

// explainFailures rewrites each tool error to show its code, cause and remediation, within the limit on a result's size.
func explainFailures(next sdk.MethodHandler) sdk.MethodHandler {
	return func(ctx context.Context, method string, request sdk.Request) (sdk.Result, error) {
		result, err := next(ctx, method, request)
		if called, ok := result.(*sdk.CallToolResult); ok && called != nil && called.IsError {
			failure, fromTool := errors.AsType[*api.Error](called.GetError())
			if !fromTool {
				failure = api.Invalid("arguments", called.GetError().Error(), "Call the tool again, as its input schema says.")
			}
			called.Content = text(shorten(withToolRemedy(*failure).Explain(), "The rest is not kept."))
		}
		return result, err
	}
}

// advisesBoot reports whether the server's remedy for a failure is to boot the sandbox from its disks.
// The code alone does not say: on a cluster, sandbox_lost and unreachable can also mean that the sandbox's node is gone.
func advisesBoot(failure *api.Error) bool {
	return (failure.Code == api.CodeSandboxLost || failure.Code == api.CodeUnreachable) && strings.Contains(failure.Remediation, "--discard-memory")
}

// withToolRemedy names this server's tools in place of the CLI's commands for bringing a sandbox back, because a model cannot run those.
func withToolRemedy(failure api.Error) *api.Error {
	if advisesBoot(&failure) {
		failure.Remediation = "Its files are kept. Call resume to boot it with them, or rollback to return to a checkpoint."
	} else if failure.Code == api.CodeSandboxPaused {
		failure.Remediation = "Call resume."
	}
	return &failure
}

// The tools' annotations. The hints are explicit, because by default a tool counts as destructive and as reaching the open world.

func reads() *sdk.ToolAnnotations {
	return &sdk.ToolAnnotations{ReadOnlyHint: true, OpenWorldHint: new(false)}
}

func adds() *sdk.ToolAnnotations {
	return &sdk.ToolAnnotations{DestructiveHint: new(false), OpenWorldHint: new(false)}
}

func overwrites() *sdk.ToolAnnotations {
	return &sdk.ToolAnnotations{DestructiveHint: new(true), IdempotentHint: true, OpenWorldHint: new(false)}
}

// runsAnything sets the open-world hint even without --allow, since a template can allow hosts too.
func runsAnything() *sdk.ToolAnnotations {
	return &sdk.ToolAnnotations{DestructiveHint: new(true), OpenWorldHint: new(true)}
}
