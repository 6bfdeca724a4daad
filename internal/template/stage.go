package template

import (
	"context"
	"errors"
	"fmt"
	"io"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/pipe"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vmm"
)

const (
	layerFile = "layer.tar"
	maxLayer  = 64 << 30
)

// layer is what one step changed, as a tar archive in the chunk store.
type layer struct {
	key store.ID
	store.File
}

func (l layer) manifest() store.Manifest {
	return store.Manifest{Files: map[string]store.File{layerFile: l.File}}
}

// runStages runs every stage in order, and returns the state of the last stage.
func (b *build) runStages(plan recipe.Recipe) (last stageState, err error) {
	for _, stage := range plan.Stages {
		if last, err = b.runStage(stage); err != nil {
			break
		}
	}
	for stage, machine := range b.sources {
		delete(b.sources, stage)
		err = errors.Join(err, machine.Destroy(context.Canceled))
	}
	return last, err
}

func (b *build) runStage(stage *recipe.Stage) (state stageState, err error) {
	worker := b.newWorker()
	defer func() { err = errors.Join(err, worker.stop()) }()
	state, pending := b.replayCached(stage)
	for _, step := range pending {
		if step.Action == nil {
			continue
		}
		made, err := b.runStep(worker, step, state)
		if err != nil {
			return state, err
		}
		state = state.after(made)
		// The VM of a Capture has the base template's scratch disk, which may be too small for later steps.
		if _, captured := step.Action.(recipe.Capture); captured {
			if err := worker.stop(); err != nil {
				return state, err
			}
		}
	}
	return state, nil
}

// runStep runs one step, and caches its layer. If another build is running the same step, it waits and takes that result.
func (b *build) runStep(w *worker, step *recipe.Step, before stageState) (layer, error) {
	key, _ := b.keyOf(step, before)
	unlock, err := b.workLocks.Lock(b.ctx, key.String())
	if err != nil {
		return layer{}, err
	}
	defer unlock()
	if found, cached := b.lookUp(key); cached {
		progress.Printf(b.ctx, "Another build has run %s", step.Name())
		return found, w.stop()
	}
	progress.Printf(b.ctx, "Running %s: %s", step.Name(), step)
	if err := w.apply(step, before); err != nil {
		return layer{}, err
	}
	made := layer{key: key}
	err = pipe.Run(func(archive io.Writer) error { return w.machine.Changes(b.ctx, archive) }, func(archive io.Reader) (err error) {
		made.File, err = b.writer.AddStream(io.LimitReader(archive, maxLayer))
		if made.Size == maxLayer {
			return step.Failure(fmt.Sprintf("it wrote over %d GiB", maxLayer>>30), "")
		}
		return err
	})
	if err != nil {
		return made, w.explain(step, err)
	}
	return made, b.saveLayer(made)
}

// start boots a VM on a stage's current state. Its scratch disk is large enough for any step.
func (b *build) start(o stageState) (*vm.VM, error) { return b.startWithSize(o, b.shape) }

// startWithSize is like start, with the CPUs and the memory of size in place of the template's.
func (b *build) startWithSize(o stageState, size vmm.Shape) (*vm.VM, error) {
	disks, err := b.disksOf(o)
	if err != nil {
		return nil, err
	}
	given := Disks{Shape: vmm.Shape{CPUs: size.CPUs, MemoryMiB: size.MemoryMiB, DiskMiB: maxLayer >> 20, Overlays: len(disks) - 1}}
	for _, d := range disks {
		given.ReadOnly = append(given.ReadOnly, d.path)
	}
	return b.Boot(b.ctx, newDir(b.scope), given, b.hostname)
}
