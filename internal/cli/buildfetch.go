package cli

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/recipe"
)

// fetchedContexts holds temporary folders for the build contexts that are not folders yet: git repositories and standard input.
type fetchedContexts struct {
	ctx  context.Context
	dirs []string
}

func (c *fetchedContexts) remove() {
	for _, dir := range c.dirs {
		os.RemoveAll(dir)
	}
}

func (c *fetchedContexts) newDir() (string, error) {
	dir, err := os.MkdirTemp("", "mitos-context-")
	if err == nil {
		c.dirs = append(c.dirs, dir)
	}
	return dir, err
}

// fetchContexts replaces each context in the flags and the arguments that is not a folder with a temporary folder.
func (f *buildFlags) fetchContexts(args []string, fetched *fetchedContexts) (err error) {
	for i, flag := range f.namedContexts {
		if name, source, paired := strings.Cut(flag, "="); paired {
			if source, err = fetched.checkOut(source, false); err != nil {
				return err
			}
			f.namedContexts[i] = name + "=" + source
		}
	}
	main := &f.context
	if len(args) > 0 {
		main = &args[0]
	}
	given := *main
	if given == stdinPath {
		*main, err = fetched.readStandardInput()
	} else {
		keepGitDir, _ := strconv.ParseBool(f.buildArgs()["BUILDKIT_CONTEXT_KEEP_GIT_DIR"])
		*main, err = fetched.checkOut(given, keepGitDir)
	}
	// As in Docker, -f then names a file inside the context.
	if *main != given && f.dockerfile != "" && f.dockerfile != stdinPath {
		f.dockerfile = pathFrom(*main, f.dockerfile)
	}
	return err
}

// checkOut returns a folder with the files of a git repository, which the user's own git fetches. It returns any other source as it is.
func (c *fetchedContexts) checkOut(source string, keepGitDir bool) (string, error) {
	fail := func(err error) (string, error) {
		return "", api.Invalid("context", err.Error(), "Give the repository as URL#REF:FOLDER, and check that git can clone it on this machine.")
	}
	repository, err := recipe.ParseRepository(source)
	if err != nil {
		return fail(err)
	} else if repository == nil {
		return source, nil
	}
	dir, err := c.newDir()
	if err != nil {
		return "", err
	}
	commands := [][]string{{"init", "-q"}, {"remote", "add", "--", "origin", repository.URL}, {"fetch", "-q", "--depth=1", "--", "origin", cmp.Or(repository.Ref, "HEAD")}, {"checkout", "-q", "FETCH_HEAD"}}
	if !repository.SkipSubmodules {
		commands = append(commands, []string{"submodule", "-q", "update", "--init", "--recursive", "--depth=1"})
	}
	var commit []byte
	for _, args := range append(commands, []string{"rev-parse", "HEAD"}) {
		git := exec.CommandContext(c.ctx, "git", args...)
		git.Dir, git.Stderr = dir, os.Stderr
		if commit, err = git.Output(); err != nil {
			return fail(fmt.Errorf("git %s failed: %w", args[0], err))
		}
	}
	if !bytes.HasPrefix(commit, []byte(repository.Checksum)) {
		return fail(fmt.Errorf("the checksum does not match the commit, which is %s", bytes.TrimSpace(commit)))
	}
	if !keepGitDir && !repository.KeepGitDir {
		if err := removeGitDirs(dir); err != nil {
			return "", err
		}
	}
	// Opening the folder through a Root refuses a link that leads out of the repository.
	folder, err := os.OpenInRoot(dir, cmp.Or(repository.Folder, "."))
	if err != nil {
		return fail(fmt.Errorf("the commit has no folder %.200q", repository.Folder))
	}
	return filepath.Join(dir, repository.Folder), folder.Close()
}

func removeGitDirs(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Name() != ".git" {
			return err
		}
		if err = os.RemoveAll(path); err == nil && entry.IsDir() {
			return fs.SkipDir
		}
		return err
	})
}

// readStandardInput returns a folder with the files of the tar archive on standard input. Any other input becomes the folder's Dockerfile.
func (c *fetchedContexts) readStandardInput() (string, error) {
	dir, err := c.newDir()
	if err != nil {
		return "", err
	}
	plain, err := image.Decompress(os.Stdin)
	if err == nil {
		err = saveContext(bufio.NewReader(plain), dir)
	}
	if err != nil {
		return "", api.Invalid("context", "cannot read standard input: "+err.Error(), "Give a tar archive, which may be compressed, or a Dockerfile.")
	}
	return dir, nil
}

func saveContext(input *bufio.Reader, dir string) error {
	const tarHeaderSize = 512
	start, _ := input.Peek(tarHeaderSize)
	if len(start) == tarHeaderSize && bytes.Contains(start, []byte("\x00ustar")) {
		return extractInto(dir, input)
	}
	text, err := io.ReadAll(input)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "Dockerfile"), text, 0o644)
}
