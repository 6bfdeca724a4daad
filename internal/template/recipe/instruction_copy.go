package recipe

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
)

// newCopy handles what COPY and ADD have in common: the destination, the flags and the heredocs.
func (s *stageScope) newCopy(step *Step, files instructions.SourcesAndDest, owner, mode string, excluded []string) (action Copy, _ error) {
	action = Copy{Path: s.resolve(files.DestPath), Owner: owner}
	if len(excluded) > 0 {
		return action, step.unsupported("--exclude", "List the files in .dockerignore.")
	} else if mode != "" {
		bits, err := strconv.ParseUint(mode, 8, 12)
		if err != nil {
			return action, step.unsupported(fmt.Sprintf("--chmod=%.20s", mode), "Give an octal mode, such as 755.")
		}
		action.Mode = new(uint32(bits))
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
	digest := s.spec.Context
	if c.From != "" {
		digest, _ = s.namedContext(c.From)
	}
	switch {
	case err != nil:
	case c.Parents:
		err = step.unsupported("COPY --parents", "Copy each folder to its place.")
	case c.From != "" && len(c.SourceContents) > 0:
		err = step.unsupported("COPY --from with a heredoc", "Use two instructions.")
	case c.From != "" && digest == "":
		for _, pattern := range c.SourcePaths {
			action.Patterns = append(action.Patterns, path.Join("/", pattern))
		}
		action.From, err = s.source(step, c.From)
	default:
		for _, pattern := range c.SourcePaths {
			err = errors.Join(err, action.addLocal(s.resolver, digest, pattern, false))
		}
	}
	return action, err
}

// source returns the stage that COPY --from names. If the name is an image, it adds a stage for that image.
func (s *stageScope) source(step *Step, name string) (*Stage, error) {
	stage, err := s.earlier(name, s.index)
	if err != nil || stage != nil {
		return stage, err
	}
	_, later := instructions.HasStage(s.stages, name)
	if _, notNumber := strconv.Atoi(name); later || notNumber == nil {
		return nil, invalidDockerfile(step.Line, fmt.Sprintf("no stage %.80q comes before this one", name), "Move that stage up.")
	}
	if stage, err = s.external(step, name); err == nil {
		stage.begin(&Step{Index: step.Index, Line: step.Line, Kind: "from", Text: "FROM " + name})
		s.Stages = append(s.Stages, stage)
	}
	return stage, err
}

func isRemote(source string) bool {
	return strings.Contains(source, "://") || strings.HasPrefix(source, "git@")
}

func (s *stageScope) add(step *Step, c *instructions.AddCommand) (Action, error) {
	action, err := s.newCopy(step, c.SourcesAndDest, c.Chown, c.Chmod, c.ExcludePatterns)
	for _, source := range c.SourcePaths {
		switch address, parseErr := url.Parse(source); {
		case err != nil:
		case !isRemote(source) && c.Checksum != "":
			err = invalidDockerfile(step.Line, "--checksum applies only to a URL", "Remove the flag.")
		case !isRemote(source):
			err = action.addLocal(s.resolver, s.spec.Context, source, c.Unpack == nil || *c.Unpack)
		case parseErr != nil || !strings.HasPrefix(address.Scheme, "http") || strings.HasSuffix(address.Path, ".git"):
			err = step.unsupported("ADD of a git repository, or of anything but HTTP,", "RUN git clone instead.")
		default:
			err = s.addURL(&action, address, c)
		}
	}
	return action, err
}

func (s *stageScope) addURL(action *Copy, address *url.URL, c *instructions.AddCommand) error {
	entry, err := s.resolver.Download(address.String(), c.Checksum)
	if actual := "sha256:" + entry.Digest.String(); err == nil && c.Checksum != "" && c.Checksum != actual {
		return fmt.Errorf("the file's checksum is %s", actual)
	}
	name := path.Base(address.Path)
	if name == "/" || name == "." || name == ".." {
		name = "download"
	}
	action.addFile(entry, name, c.Unpack != nil && *c.Unpack)
	return err
}
