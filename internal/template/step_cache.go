package template

import (
	"slices"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/recipe"
)

// stageState is a build stage after some of its steps: its base, and a layer for each step so far.
type stageState struct {
	base   *base
	layers []layer
	// result is a hash chain over the base and over each layer's key and content.
	result store.ID
}

func (b *build) begin(stage *recipe.Stage) stageState {
	return stageState{base: b.bases[stage.Base], result: store.SumOf(stage.Base.ID)}
}

func (o stageState) after(l layer) stageState {
	return stageState{o.base, append(slices.Clip(o.layers), l), store.SumOf(l.key, l.File)}
}

// keyOf returns a step's cache key. The key is not known while the step reads from a stage that still has steps to run.
func (b *build) keyOf(step *recipe.Step, before stageState) (key store.ID, known bool) {
	var source store.ID
	var stages []*recipe.Stage
	switch action := step.Action.(type) {
	case recipe.Copy:
		stages = append(stages, action.From)
	case recipe.Run:
		for _, mount := range action.Mounts {
			stages = append(stages, mount.From)
		}
	case recipe.Capture:
		source = store.SumOf(before.base.template.CreatedAt)
	}
	for i, stage := range stages {
		if stage == nil {
			continue
		}
		from, pending := b.replayCached(stage)
		switch {
		case len(pending) > 0:
			return key, false
		case i == 0:
			source = from.result
		default:
			source = store.SumOf(source, i, from.result)
		}
	}
	return store.SumOf(before.result, networkKey(b.request.Name, b.request.Network), step.Kind, step.Action, source), true
}

// lookUp returns the layer for a step's key, from this build or from the cache.
func (b *build) lookUp(key store.ID) (layer, bool) {
	if _, seen := b.layers[key]; !seen && !b.request.NoCache {
		if m, err := b.writer.Use(store.Cached("steps", key)); err == nil {
			b.layers[key] = layer{key, m.Files[layerFile]}
		}
	}
	found, cached := b.layers[key]
	return found, cached
}

// saveLayer stores a new layer, so that lookUp finds it in this build and in later builds.
func (b *build) saveLayer(made layer) error {
	b.layers[made.key] = made
	return b.writer.Commit(store.Cached("steps", made.key), made.manifest())
}

// replayCached applies a stage's steps for as long as they are cached. It returns the state so far, and the steps that remain.
func (b *build) replayCached(stage *recipe.Stage) (state stageState, pending []*recipe.Step) {
	if final, done := b.finished[stage]; done {
		return final, nil
	}
	state = b.begin(stage)
	for i, step := range stage.Steps {
		if step.Action == nil {
			continue
		}
		key, known := b.keyOf(step, state)
		if !known {
			return state, stage.Steps[i:]
		}
		found, cached := b.lookUp(key)
		if !cached {
			return state, stage.Steps[i:]
		}
		state = state.after(found)
	}
	b.finished[stage] = state
	return state, nil
}
