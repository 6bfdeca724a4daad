package recipe

import (
	"cmp"
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/patternmatcher"
	mode "github.com/tonistiigi/dchapes-mode"

	"mitos.run/mitos/internal/storage/filetree"
)

// newCopy handles what COPY and ADD have in common: the destination, the flags and the heredocs.
func (s *stageScope) newCopy(step *Step, files instructions.SourcesAndDest, owner, chmod string, exclude []string) (action Copy, _ error) {
	action = Copy{Path: s.resolve(files.DestPath), Owner: strings.TrimSuffix(owner, ":"), Exclude: exclude}
	if _, err := patternmatcher.New(exclude); err != nil {
		return action, step.invalid("--exclude: "+err.Error(), "Write each pattern as in .dockerignore.")
	}
	if bits, err := strconv.ParseUint(chmod, 8, 12); err == nil {
		action.Mode = new(uint32(bits))
	} else if _, err := mode.Parse(chmod); chmod != "" && (err != nil || chmod[0] >= '0' && chmod[0] <= '9') {
		return action, step.invalid(fmt.Sprintf("--chmod=%.20s is not a mode", chmod), "Give an octal mode such as 755, or a symbolic mode such as u=rwX,go=rX.")
	} else {
		action.SymbolicMode = chmod
	}
	for _, heredoc := range files.SourceContents {
		entry, err := s.resolver.StoreFile(heredoc.Data)
		if err != nil {
			return action, err
		}
		action.addFile(entry, heredoc.Path, false)
	}
	return action, nil
}

func (s *stageScope) copy(step *Step, c *instructions.CopyCommand) (Action, error) {
	action, err := s.newCopy(step, c.SourcesAndDest, c.Chown, c.Chmod, c.ExcludePatterns)
	if err != nil || len(c.SourcePaths) == 0 {
		return action, err
	}
	var files filetree.Tree
	if action.From, files, err = s.origin(step, c.From); err != nil {
		return nil, err
	}
	action.Parents = c.Parents
	for _, source := range c.SourcePaths {
		switch {
		case action.From != nil && c.Parents:
			action.Patterns = append(action.Patterns, source)
		case action.From != nil:
			action.Patterns = append(action.Patterns, path.Join("/", source))
		case isRemote(source):
			err = step.invalid("COPY cannot fetch a URL", "Use ADD.")
		case c.Parents:
			err = action.addWithParents(files, source)
		default:
			err = action.addLocal(files, source, false)
		}
		if err != nil {
			return nil, err
		}
	}
	return action, nil
}

// origin returns what a from option names: a stage, or else the files of a context. An empty name is the main context.
// If the name is an image, origin adds a stage for that image.
func (s *stageScope) origin(step *Step, name string) (stage *Stage, files filetree.Tree, err error) {
	if digest, _ := s.namedContext(name); name == "" || digest != "" {
		files, err = s.contextFiles(step, cmp.Or(digest, s.spec.Context))
		return nil, files, err
	}
	if stage, err = s.earlier(name, s.index); err != nil || stage != nil {
		return stage, nil, err
	}
	_, later := instructions.HasStage(s.stages, name)
	if _, notNumber := strconv.Atoi(name); later || notNumber == nil {
		return nil, nil, step.invalid(fmt.Sprintf("no stage %.80q comes before this one", name), "Move that stage up.")
	} else if strings.Contains(name, "$") {
		return nil, nil, step.invalid("--from cannot have a variable", "Add a stage such as FROM $IMAGE AS source, and name that stage.")
	}
	if stage, err = s.external(step, name); err == nil {
		stage.begin(&Step{Index: step.Index, Line: step.Line, Kind: "from", Text: "FROM " + name})
		s.Stages = append(s.Stages, stage)
	}
	return stage, nil, err
}
