package template

import (
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/recipe"
)

// printPlan reports, as progress, which steps will run and which are cached.
func (b *build) printPlan(plan recipe.Recipe, t *template) {
	progress.Printf(b.ctx, "Plan for %s (%d vCPU, %s memory, %s disk):", t.Name, b.shape.CPUs, api.Mebibytes(b.shape.MemoryMiB), api.Mebibytes(b.shape.DiskMiB))
	printed := map[*recipe.Step]bool{}
	show := func(step *recipe.Step, verdict string) {
		if !printed[step] {
			printed[step] = true
			progress.Printf(b.ctx, "  %-6s  %s", verdict, step)
		}
	}
	verdicts := map[bool]string{true: "cached", false: "run"}
	var last stageState
	var pending []*recipe.Step
	for _, stage := range plan.Stages {
		last, pending = b.replayCached(stage)
		for _, step := range stage.Steps {
			if step.Action == nil {
				show(step, "")
			} else {
				show(step, verdicts[!slices.Contains(pending, step)])
			}
		}
	}
	if t.Stack != nil {
		show(&recipe.Step{Text: "COMPOSE UP " + strings.Join(t.Stack.Files, " ")}, verdicts[false])
	}
	done := 0
	t.ID = last.result
	if len(pending) == 0 {
		done = b.cachedInitLines(t, b.shape)
	}
	for index := range t.Spec.Init {
		show(t.initStep(index), verdicts[index < done])
	}
	if step := t.startStep(); step != nil {
		show(step, verdicts[false])
	}
	for _, note := range plan.Notes {
		progress.Printf(b.ctx, "Note: %s", note)
	}
}
