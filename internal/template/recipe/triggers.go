package recipe

import (
	"fmt"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
)

// WholeContextKey is set in the context of the error which says that a build needs api.TemplateSpec.WholeContext.
const WholeContextKey = "whole_context"

// planTriggers plans the ONBUILD instructions of the stage's base, as if they followed its FROM. Later stages do not inherit them.
// isExternal says that the base is not a stage of this Dockerfile.
func (s *stageScope) planTriggers(from *Step, isExternal bool) error {
	triggers := s.OnBuild
	s.OnBuild = nil
	if s.skipTriggers {
		return nil
	}
	s.triggers += len(triggers)
	if s.triggers > MaxSteps {
		return from.invalid(fmt.Sprintf("the build has over %d ONBUILD triggers", MaxSteps), "Skip them with the build argument BUILDKIT_DISABLE_ONBUILD=1.")
	}
	s.inExternalTrigger = isExternal
	defer func() { s.inExternalTrigger = false }()
	for _, trigger := range triggers {
		step := &Step{Index: from.Index, Line: from.Line, Text: "ONBUILD " + trigger}
		command, err := parseTrigger(trigger)
		if err != nil {
			return step.invalid(fmt.Sprintf("the base's trigger %q is malformed: %v", step, err), "Fix the base, or skip its triggers with the build argument BUILDKIT_DISABLE_ONBUILD=1.")
		}
		step.Kind = strings.ToLower(command.Name())
		if err := s.plan(step, command); err != nil {
			return err
		}
	}
	return nil
}

// contextFiles returns the files of an upload. A client may upload only the files that the Dockerfile names,
// and a base image's trigger that read such an upload would silently miss files. So that is refused.
func (s *stageScope) contextFiles(step *Step, digest string) (filetree.Tree, error) {
	if s.inExternalTrigger && !s.spec.WholeContext {
		return nil, api.Invalid("context", fmt.Sprintf("line %d: the base has the trigger %q, and the upload may lack files that it reads", step.Line, step),
			"Upload the whole folder, and set whole_context. The CLI and the SDKs do that by themselves.").With("line", step.Line).With(WholeContextKey, true)
	}
	return s.resolver.Context(digest)
}
