package mcp

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

func (s *server) addSandboxTools() {
	addTool(s, &sdk.Tool{
		Name: "create_sandbox", Title: "Create a sandbox",
		Description: "Start a Linux microVM, and return its id. With no arguments it has Python with numpy, pandas and matplotlib. " +
			s.describeReach() + " Set at most one of image, template, pool and checkpoint. " +
			"The first use of an image or a size builds it, which can take minutes; later uses are quick.",
		// It may pull an image from a registry.
		Annotations: &sdk.ToolAnnotations{DestructiveHint: new(false), OpenWorldHint: new(true)},
	}, (*call).create)
	addTool(s, &sdk.Tool{
		Name: "fork", Title: "Fork a sandbox", Annotations: adds(),
		Description: "Make live copies of a sandbox, with its files, running processes and interpreter variables. " +
			"The original keeps running, and each copy is independent of it. Use it to try several approaches without repeating the setup.",
	}, (*call).fork)
	addTool(s, &sdk.Tool{
		Name: "list_sandboxes", Title: "List sandboxes and checkpoints", Annotations: reads(),
		Description: "List the sandboxes and checkpoints that this session made and still has, oldest first.",
	}, (*call).list)
	addTool(s, &sdk.Tool{
		Name: "resume", Title: "Bring a sandbox back", Annotations: overwrites(),
		Description: "Bring back a sandbox that is Lost, which means that its VM died. It boots from its disk, and keeps its id and its files. " +
			"Its processes and interpreter variables are gone, and so may be what it wrote in its last seconds. " +
			"A Paused sandbox continues with its processes. A sandbox that works is not changed.",
	}, (*call).resume)
	addTool(s, &sdk.Tool{
		Name: "terminate", Title: "Terminate a sandbox", Annotations: overwrites(),
		Description: "End a sandbox and discard its files, to free its memory. If it has a workspace, that is committed first. Its forks and checkpoints are kept.",
	}, (*call).terminateSandbox)
}

// sandboxView is what a model is told about a sandbox. It deliberately leaves out the sandbox's token.
type sandboxView struct {
	ID        string       `json:"id"`
	Phase     api.Phase    `json:"phase" jsonschema:"Ready, Paused, or Lost if its VM died. A lost sandbox keeps its files: call resume to get it back."`
	Image     string       `json:"image"`
	Parent    string       `json:"parent,omitempty" jsonschema:"The sandbox that it was forked from."`
	CPU       int          `json:"cpu"`
	Memory    api.Quantity `json:"memory"`
	Workspace string       `json:"workspace,omitempty"`
	Notice    string       `json:"notice,omitempty"`
	// Isolation is included because mitos always tells the user when a guest is emulated.
	Isolation api.Isolation `json:"isolation" jsonschema:"hardware; or emulated, which is weaker and slower."`
}

func viewOf(s api.Sandbox) sandboxView {
	return sandboxView{ID: s.ID, Phase: s.Phase, Image: s.Image, Parent: s.Parent, CPU: s.CPU, Memory: s.Memory, Workspace: s.Workspace, Notice: s.Notice, Isolation: s.Isolation}
}

type createInput struct {
	Image      string            `json:"image,omitempty" jsonschema:"python, which is the default; dev, which adds a compiler, Node and Docker; shell, which is smaller; or an OCI reference such as node:22."`
	Template   string            `json:"template,omitempty" jsonschema:"The name of a template that the user has built."`
	Pool       string            `json:"pool,omitempty" jsonschema:"The name of a pool that the user has made."`
	Checkpoint string            `json:"checkpoint,omitempty" jsonschema:"The id of a checkpoint to start from."`
	Workspace  string            `json:"workspace,omitempty" jsonschema:"A workspace's name, created if missing. It fills /workspace, which is committed when the sandbox ends."`
	Env        map[string]string `json:"env,omitempty" jsonschema:"Environment variables for every command and interpreter."`
	CPU        count             `json:"cpu,omitempty" jsonschema:"Virtual CPUs. The default is 1."`
	Memory     api.Quantity      `json:"memory,omitempty" jsonschema:"The memory size, such as 1Gi. The default is 512Mi."`
}

// imageName matches packs and OCI references but not paths, because a local daemon would open any file on the host.
var imageName = regexp.MustCompile(`^[[:alnum:]][\w.:/@-]*$`)

func (c *call) create(ctx context.Context, in createInput) (sandboxView, error) {
	if in.Image != "" && !imageName.MatchString(in.Image) {
		return sandboxView{}, api.Invalid("image", "it is not a pack or an OCI reference, and files of the host cannot be used",
			"Use python, dev, shell, or a reference such as node:22.")
	}
	if in.Checkpoint != "" {
		if err := c.checkOwnCheckpoint(in.Checkpoint); err != nil {
			return sandboxView{}, err
		}
	}
	request := api.CreateRequest{Image: in.Image, Template: in.Template, Pool: in.Pool, Snapshot: in.Checkpoint, Env: in.Env, TTLSeconds: c.ttlSeconds()}
	request.Memory, request.Network.Allow = in.Memory, c.server.Allow
	if in.CPU != 0 {
		request.CPU = api.Quantity(fmt.Sprint(in.CPU))
	}
	request.Workspace = in.Workspace
	if in.Workspace != "" {
		if _, err := c.mitos.CreateWorkspace(ctx, in.Workspace); err != nil && !api.HasCode(err, api.CodeConflict) {
			return sandboxView{}, err
		}
	}
	ctx, cancel := linger(ctx)
	defer cancel()
	made, err := c.mitos.Create(ctx, request)
	if err != nil {
		return sandboxView{}, err
	}
	c.sandboxes.add(made.ID)
	return viewOf(made), nil
}

type forkInput struct {
	target
	Replicas replicas `json:"replicas,omitempty" jsonschema:"How many copies to make."`
}

type forkOutput struct {
	Sandboxes []sandboxView `json:"sandboxes"`
}

func (c *call) fork(ctx context.Context, in forkInput) (out forkOutput, err error) {
	parent, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return out, err
	}
	ctx, cancel := linger(ctx)
	defer cancel()
	forked, err := parent.Fork(ctx, api.ForkRequest{Replicas: new(int(in.Replicas))})
	for _, child := range forked.Sandboxes {
		c.sandboxes.add(child.ID)
		out.Sandboxes = append(out.Sandboxes, viewOf(child))
	}
	return out, err
}

type listInput struct {
	Offset ordinal `json:"offset,omitempty" jsonschema:"The first entry of each list to show, counted from 1."`
}

type listOutput struct {
	Sandboxes   []sandboxView    `json:"sandboxes"`
	Checkpoints []checkpointView `json:"checkpoints"`
	NextOffset  int              `json:"next_offset,omitempty" jsonschema:"Set if there are more entries. Call again with this value as offset."`
}

func (c *call) list(ctx context.Context, in listInput) (listOutput, error) {
	out := listOutput{Sandboxes: []sandboxView{}, Checkpoints: []checkpointView{}}
	sandboxes, err := c.mitos.List(ctx)
	if err != nil {
		return out, err
	}
	checkpoints, err := c.mitos.Checkpoints(ctx)
	if err != nil {
		return out, err
	}
	for _, sandbox := range sandboxes {
		if c.sandboxes.has(sandbox.ID) {
			out.Sandboxes = append(out.Sandboxes, viewOf(sandbox))
		}
	}
	for _, checkpoint := range checkpoints {
		if c.checkpoints.has(checkpoint.ID) {
			out.Checkpoints = append(out.Checkpoints, viewOfCheckpoint(checkpoint))
		}
	}
	if max(len(out.Sandboxes), len(out.Checkpoints))-maxEntries >= int(in.Offset) {
		out.NextOffset = int(in.Offset) + maxEntries
	}
	out.Sandboxes, out.Checkpoints = entriesFrom(out.Sandboxes, in.Offset), entriesFrom(out.Checkpoints, in.Offset)
	return out, nil
}

func (c *call) resume(ctx context.Context, in target) (sandboxView, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return sandboxView{}, err
	}
	// Keep the memory if there is any. A paused sandbox has it, and a sandbox that runs is left as it is.
	resumed, err := sandbox.Resume(ctx, api.ResumeRequest{})
	if err != nil && advisesBoot(api.AsError(err)) {
		resumed, err = sandbox.Resume(ctx, api.ResumeRequest{DiscardMemory: true})
	}
	return viewOf(resumed), err
}

func (c *call) terminateSandbox(ctx context.Context, in target) (content, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return nil, err
	}
	last, err := sandbox.Finish(ctx, api.TerminateRequest{})
	return text(strings.TrimSpace("Terminated " + in.Sandbox + ". " + describeCommit(last))), forgetIfGone(&c.sandboxes, in.Sandbox, err)
}
