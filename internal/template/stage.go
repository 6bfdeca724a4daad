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

// runStages returns the outcome of the last.
func (b *build) runStages(plan recipe.Recipe) (last outcome, err error) {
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

func (b *build) runStage(stage *recipe.Stage) (so outcome, err error) {
	worker := &worker{build: b}
	defer func() { err = errors.Join(err, worker.stop()) }()
	so, pending := b.recall(stage)
	for _, step := range pending {
		if step.Action == nil {
			continue
		}
		made, err := b.runStep(worker, step, so)
		if err != nil {
			return so, err
		}
		so = so.after(made)
		// That VM has the template's disk, which may be small.
		if _, captured := step.Action.(recipe.Capture); captured {
			if err := worker.stop(); err != nil {
				return so, err
			}
		}
	}
	return so, nil
}

// runStep waits for any other build that runs the same step, and then takes its result.
func (b *build) runStep(w *worker, step *recipe.Step, before outcome) (layer, error) {
	key, _ := b.keyOf(step, before)
	unlock, err := b.making.Lock(b.ctx, key.String())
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
		if made.File, err = b.writer.AddStream(io.LimitReader(archive, maxLayer)); made.Size == maxLayer {
			return step.Failure(fmt.Sprintf("it wrote over %d GiB", maxLayer>>30), "")
		}
		return err
	})
	if err != nil {
		return made, w.explain(step, err)
	}
	b.layers[key] = made
	return made, b.writer.Commit(store.Cached("steps", key), made.manifest())
}

// start boots a stage as far as it has come, with a disk that any step fits on.
func (b *build) start(o outcome) (*vm.VM, error) {
	disks, err := b.disksOf(o)
	if err != nil {
		return nil, err
	}
	given := Disks{Shape: vmm.Shape{CPUs: b.shape.CPUs, MemoryMiB: b.shape.MemoryMiB, DiskMiB: maxLayer >> 20, Overlays: len(disks) - 1}}
	for _, d := range disks {
		given.ReadOnly = append(given.ReadOnly, d.path)
	}
	return b.Boot(b.ctx, newDir(b.site), given, "")
}
