package template

import (
	"slices"

	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/recipe"
)

// outcome is a stage as far as it has come.
type outcome struct {
	base   *base
	layers []layer
	// result chains the base, and the key and the content of each layer.
	result store.ID
}

func (b *build) begin(stage *recipe.Stage) outcome {
	return outcome{base: b.bases[stage.Base], result: store.SumOf(stage.Base.ID)}
}

func (o outcome) after(l layer) outcome {
	return outcome{o.base, append(slices.Clip(o.layers), l), store.SumOf(l.key, l.File)}
}

// keyOf is unknown while the stage that a step copies from has steps to run.
func (b *build) keyOf(step *recipe.Step, before outcome) (key store.ID, known bool) {
	var source store.ID
	switch action := step.Action.(type) {
	case recipe.Copy:
		if action.From != nil {
			from, pending := b.recall(action.From)
			if source = from.result; len(pending) > 0 {
				return key, false
			}
		}
	case recipe.Capture:
		source = store.SumOf(before.base.template.CreatedAt)
	}
	return store.SumOf(before.result, reach(b.request.Name, b.request.Network), step.Kind, step.Action, source), true
}

func (b *build) lookUp(key store.ID) (layer, bool) {
	if _, met := b.layers[key]; !met && !b.request.NoCache {
		if m, err := b.writer.Use(store.Cached("steps", key)); err == nil {
			b.layers[key] = layer{key, m.Files[layerFile]}
		}
	}
	found, cached := b.layers[key]
	return found, cached
}

// recall follows a stage for as long as the cache has its steps, and returns the rest.
func (b *build) recall(stage *recipe.Stage) (so outcome, pending []*recipe.Step) {
	if whole, done := b.finished[stage]; done {
		return whole, nil
	}
	so = b.begin(stage)
	for i, step := range stage.Steps {
		if step.Action == nil {
			continue
		}
		key, known := b.keyOf(step, so)
		if !known {
			return so, stage.Steps[i:]
		}
		found, cached := b.lookUp(key)
		if !cached {
			return so, stage.Steps[i:]
		}
		so = so.after(found)
	}
	b.finished[stage] = so
	return so, nil
}
