package recipe

import (
	"cmp"
	"fmt"
	"net/url"
	"path"
	"regexp"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/dfgitutil"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
)

// Repository is a git repository that ADD copies from.
type Repository struct {
	URL string
	// Ref is a branch, a tag, a full ref or a commit's whole ID. It is empty for the default branch.
	Ref string
	// Checksum, if set, is the start of the commit ID that Ref must have.
	Checksum string
	// Folder is the folder to copy, if not the whole repository.
	Folder                     string
	KeepGitDir, SkipSubmodules bool
	// CommitTimes gives the files the commit's time, in place of the time of the checkout.
	CommitTimes bool
}

// UsesSSH reports whether the repository is reached over SSH.
func (r Repository) UsesSSH() bool {
	return strings.HasPrefix(r.URL, "ssh://") || scpAddress.MatchString(r.URL)
}

var (
	scpAddress     = regexp.MustCompile(`^[\w-]+@[\w.-]+:`)
	commitPrefix   = regexp.MustCompile(`^[0-9a-f]{0,64}$`)
	sha256Checksum = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)
)

func isRemote(source string) bool {
	return strings.Contains(source, "://") || scpAddress.MatchString(source)
}

// ParseRepository reads the address of a git repository, with its fragment and its query. It returns nil for any other source.
func ParseRepository(source string) (*Repository, error) {
	ref, isGit, err := dfgitutil.ParseGitRef(source)
	if !isGit || !isRemote(source) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	repository := &Repository{
		URL: ref.Remote, Ref: ref.Ref, Checksum: ref.Checksum, Folder: path.Join("/", ref.SubDir)[1:],
		KeepGitDir: ref.KeepGitDir != nil && *ref.KeepGitDir, SkipSubmodules: ref.Submodules != nil && !*ref.Submodules, CommitTimes: ref.MTime == "commit",
	}
	if ref.FetchByCommit {
		repository.Ref = cmp.Or(ref.Checksum, ref.Ref)
	}
	return repository, nil
}

func (s *stageScope) add(step *Step, c *instructions.AddCommand) (Action, error) {
	action, err := s.newCopy(step, c.SourcesAndDest, c.Chown, c.Chmod, c.ExcludePatterns)
	if err != nil {
		return nil, err
	} else if c.Checksum != "" && (len(c.SourcePaths) != 1 || !isRemote(c.SourcePaths[0])) {
		return nil, step.invalid("--checksum applies only to a single URL", "Remove the flag, or give each URL an ADD of its own.")
	}
	for _, source := range c.SourcePaths {
		if err := s.addSource(step, &action, source, c); err != nil {
			return nil, err
		}
	}
	return action, nil
}

func (s *stageScope) addSource(step *Step, action *Copy, source string, c *instructions.AddCommand) error {
	if !isRemote(source) {
		files, err := s.contextFiles(step, s.spec.Context)
		if err != nil {
			return err
		}
		return action.addLocal(files, source, c.Unpack == nil || *c.Unpack)
	}
	if repository, err := ParseRepository(source); err != nil {
		return step.invalid(err.Error(), "Write the address as URL#REF:FOLDER.")
	} else if repository != nil {
		return s.addRepository(step, action, *repository, c)
	}
	address, err := url.Parse(source)
	if err != nil {
		return step.invalid("its URL is malformed", "Fix the line.")
	} else if address.Scheme != "http" && address.Scheme != "https" {
		s.refuse(step, fmt.Sprintf("ADD from %.20s://", address.Scheme), "Give an HTTP URL or a git repository, or fetch the file with RUN.")
		return nil
	}
	return s.addURL(step, action, address, c)
}

func (s *stageScope) addRepository(step *Step, action *Copy, repository Repository, c *instructions.AddCommand) error {
	if c.Checksum != "" && repository.Checksum != "" && c.Checksum != repository.Checksum {
		return step.invalid("--checksum differs from the checksum in the URL", "Remove one of the two.")
	}
	repository.Checksum = strings.ToLower(cmp.Or(c.Checksum, repository.Checksum))
	repository.KeepGitDir = repository.KeepGitDir || c.KeepGitDir != nil && *c.KeepGitDir
	if !commitPrefix.MatchString(repository.Checksum) {
		return step.invalid("the checksum of a git repository is a commit's ID", "Give the ID, or its first digits.")
	}
	files, err := s.resolver.Clone(step, repository)
	if err != nil {
		return err
	}
	return action.addFolder(files, "")
}

func (s *stageScope) addURL(step *Step, action *Copy, address *url.URL, c *instructions.AddCommand) error {
	if c.Checksum != "" && !sha256Checksum.MatchString(c.Checksum) {
		return step.invalid("--checksum is not a SHA-256 digest", "Give sha256: and 64 lower-case hexadecimal digits.")
	}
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
