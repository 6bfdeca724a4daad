package template

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/vm"
)

// scriptPath is where a heredoc script is written. It is in the guest's memory, so the script ends up in no layer.
const scriptPath = protocol.MemoryDir + "script"

// worker runs a stage's steps in one VM, which it starts for the first step that is not cached.
type worker struct {
	*build
	machine  *vm.VM
	hasShell bool
	// stagedCaches holds the digest of each cache mount's content in the VM, by the cache's key.
	stagedCaches map[store.ID]store.ID
}

func (b *build) newWorker() *worker { return &worker{build: b, stagedCaches: map[store.ID]store.ID{}} }

func (w *worker) stop() error {
	machine := w.machine
	w.machine, w.hasShell = nil, false
	if machine == nil {
		return nil
	}
	clear(w.stagedCaches)
	err := machine.Destroy(context.Canceled)
	if len(w.request.Secrets) > 0 {
		// A step may have written a secret to a temporary file, so free the VM's disk at once.
		err = errors.Join(err, w.scope.CollectDisks())
	}
	return err
}

func (w *worker) apply(step *recipe.Step, before stageState) (err error) {
	if _, captures := step.Action.(recipe.Capture); captures {
		return w.startForCapture(before.base.template)
	}
	if w.machine == nil {
		if w.machine, err = w.start(before); err != nil {
			return err
		}
		if err := w.machine.MarkChanges(w.ctx); err != nil {
			return w.explain(step, err)
		}
	}
	switch action := step.Action.(type) {
	case recipe.Run:
		return w.run(step, action)
	case recipe.Copy:
		err = w.copy(action)
	case recipe.Mkdir:
		for _, dir := range action.Paths {
			if err = w.machine.Mkdir(w.ctx, dir, action.User); err != nil {
				break
			}
		}
	}
	return w.explain(step, err)
}

// explain turns an error that the step caused into a failure of that step. It passes on errors that the host caused.
func (w *worker) explain(step *recipe.Step, err error) error {
	complaint, byTool := errors.AsType[guest.ToolError](err)
	switch known := api.AsError(cmp.Or(err, io.EOF)); {
	case err == nil || w.ctx.Err() != nil:
		return cmp.Or(context.Cause(w.ctx), err)
	case errors.Is(err, errCacheDamaged):
		return err
	case store.Damaged(err):
		for _, upload := range w.uploads {
			w.scrub(upload.manifest)
		}
		return api.NewError(api.CodeCorrupt, "the uploaded files are damaged", err.Error(), "Build again, which uploads them again.")
	case byTool:
		return step.Failure(string(complaint), "")
	case known.Code == api.CodeInvalidInput || known.Code == api.CodeSandboxLost || known.Code == api.CodeInternal:
		return step.Failure(known.Cause, "")
	}
	return err
}

// startForCapture boots from the disks of a template's snapshot. Everything that its init lines wrote then shows up as a change.
func (w *worker) startForCapture(t *template) error {
	lease, err := w.lease(w.ctx, w.useAgain(t), api.Resources{})
	if err != nil {
		return err
	}
	defer lease.Release()
	disks := DisksOf(lease.Snapshot)
	disks.Shape.CPUs, disks.Shape.MemoryMiB = w.shape.CPUs, w.shape.MemoryMiB
	w.machine, err = w.Boot(w.ctx, newDir(w.scope), disks, "")
	return err
}

func (w *worker) run(step *recipe.Step, action recipe.Run) error {
	p := provisioner{guest: w.machine, home: w.Home}
	if !w.hasShell {
		if err := p.ensureShell(w.ctx); err != nil {
			return w.explain(step, err)
		}
		w.hasShell = true
	}
	if action.Script != "" {
		if err := w.machine.WriteFile(w.ctx, scriptPath, api.FileOptions{Mode: new(uint32(0o755))}, strings.NewReader(action.Script)); err != nil {
			return w.explain(step, err)
		}
		action.Argv = []string{scriptPath}
	}
	if err := w.machine.Mkdir(w.ctx, action.Dir, action.User); err != nil {
		return w.explain(step, err)
	}
	if len(w.request.Secrets) > 0 {
		w.machine.Machine.MarkSecret()
	}
	if action.Offline {
		w.machine.Allow(nil, nil)
	} else {
		w.machine.Allow(w.policy, nil)
	}
	return w.withMounts(step, action.Mounts, func(added []string) error {
		env := recipe.MergeVariables(action.ProxyEnv, action.Env, added)
		return p.runStep(w.ctx, step, guest.Command{Argv: action.Argv, Env: env, Dir: action.Dir, User: action.User, Timeout: stepTimeout})
	})
}
