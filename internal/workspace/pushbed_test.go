package workspace

import (
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/pipe"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/test/fuzztest"
)

// pushBed is a workspace and a real git remote, with a colleague who pushes to that remote too. A folder stands in for each sandbox.
type pushBed struct {
	t     *testing.T
	store *Store
	// name is the workspace that the methods act on.
	name   string
	remote string
}

// TestMain keeps the settings of whoever runs the tests away from git.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{
		"GIT_CONFIG_GLOBAL": os.DevNull, "GIT_CONFIG_NOSYSTEM": "1", "GIT_ALLOW_PROTOCOL": "file",
		"GIT_AUTHOR_NAME": "test", "GIT_AUTHOR_EMAIL": "test@localhost", "GIT_COMMITTER_NAME": "test", "GIT_COMMITTER_EMAIL": "test@localhost",
	} {
		_ = os.Setenv(name, value)
	}
	m.Run()
}

// newPushBed makes an empty workspace, and a remote whose main branch has the files a, b and dir/c. The file a has the lines 1 to 9.
func newPushBed(t *testing.T) *pushBed {
	t.Parallel()
	state, log := home.Dir(t.TempDir()), slog.New(slog.DiscardHandler)
	require.NoError(t, state.Create())
	scopes, err := scope.Open(t.Context(), state, nil, log)
	require.NoError(t, err)
	t.Cleanup(scopes.Close)
	s, err := Open(Options{Home: state, Scopes: scopes, Log: log, Own: store.New(&fuzztest.Memory{}), HasCheckpoint: func(string) bool { return false }})
	require.NoError(t, err)
	b := &pushBed{t: t, store: s, name: "work", remote: t.TempDir()}
	_, err = s.Create(t.Context(), b.name)
	require.NoError(t, err)
	b.git("init -q --bare --initial-branch=main")
	b.sh(t.TempDir(), `git init -q; seq 9 > a; echo b > b; mkdir dir; echo c > dir/c; git add .; git commit -qm start; git push -q $REMOTE HEAD:refs/heads/main`)
	return b
}

func (b *pushBed) sh(dir, script string) string {
	b.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "REMOTE=file://"+b.remote)
	output, err := cmd.CombinedOutput()
	require.NoError(b.t, err, "%s\n%s", script, output)
	return strings.TrimSpace(string(output))
}

// git runs a command in the remote.
func (b *pushBed) git(arguments string) string {
	b.t.Helper()
	return b.sh(b.remote, "git "+arguments)
}

// colleague runs a script in a fresh clone of a branch, and pushes what it changed.
func (b *pushBed) colleague(branch, script string) {
	b.t.Helper()
	b.sh(b.t.TempDir(), "git clone -q -b "+branch+" $REMOTE .\n"+script+"\ngit add -A; git commit -q --allow-empty -m colleague; git push -q")
}

// addSubmodule gives main the submodule lib, which has the file f and its own submodule deep with the file g.
func (b *pushBed) addSubmodule() {
	deep, lib := b.t.TempDir(), b.t.TempDir()
	b.sh(deep, "git init -q; echo g > g; git add .; git commit -qm deep")
	b.sh(lib, "git init -q; echo f > f; echo '*.o' > .gitignore; git submodule -q add "+deep+" deep; git add .; git commit -qm lib")
	b.colleague("main", "git submodule -q add "+lib+" lib")
}

// importFrom imports what a script puts in an empty folder.
func (b *pushBed) importFrom(script string) string { return b.commit(b.t.TempDir(), "", script) }

func (b *pushBed) importClone() string { return b.importFrom("git clone -q $REMOTE .") }

// importFiles imports the files of main, without a .git.
func (b *pushBed) importFiles() string { return b.importFrom("git clone -q $REMOTE .; rm -rf .git") }

// agent runs a script in the head's files, and commits them as a sandbox does.
func (b *pushBed) agent(script string) string { return b.commit(b.export(), "box", script) }

func (b *pushBed) export() string {
	dir := b.t.TempDir()
	if head, _, _ := b.store.Head(b.name); head != "" {
		export := func(w io.Writer) error { return b.store.Export(b.t.Context(), b.name, head, w) }
		require.NoError(b.t, pipe.Run(export, func(r io.Reader) error { return filetree.Extract(r, dir) }))
	}
	return dir
}

// commit makes a folder's files the head, after running a script there, and returns the revision's id. With no sandbox, it is an import.
func (b *pushBed) commit(dir, sandbox, script string) string {
	b.t.Helper()
	archive := filepath.Join(b.t.TempDir(), "files.tar")
	b.sh(dir, script+"\ntar cf "+archive+" .")
	file, err := os.Open(archive)
	require.NoError(b.t, err)
	defer file.Close()
	head, _, err := b.store.Head(b.name)
	require.NoError(b.t, err)
	done, err := b.store.Commit(b.t.Context(), Draft{Workspace: b.name, ID: NewID(), Parent: head, Sandbox: sandbox, Edit: replaceWith(file)})
	require.NoError(b.t, err)
	return done.Revision.ID
}

// branch reverts to a revision, or forks it into another workspace. That workspace is the bed's from then on.
func (b *pushBed) branch(rev, into string) {
	_, err := b.store.Branch(b.t.Context(), b.name, rev, into)
	require.NoError(b.t, err)
	b.name = into
}

func (b *pushBed) try(rev, branch string) api.GitPush {
	b.t.Helper()
	outcome, err := b.store.Push(b.t.Context(), b.name, rev, "", &Target{Remote: b.remote, Branch: branch, Base: "main"})
	require.NoError(b.t, err)
	return outcome
}

// push pushes the head, and requires one new commit on the branch with exactly these changes, such as "A new, M a". It returns the notice.
func (b *pushBed) push(branch, changes string) string {
	b.t.Helper()
	parent := b.git("rev-parse -q --verify " + branch + " || git rev-parse main")
	outcome := b.try(api.Head, branch)
	require.Nil(b.t, outcome.Error)
	require.Equal(b.t, b.git("rev-parse "+branch), outcome.Commit)
	require.Equal(b.t, parent, b.git("rev-parse "+branch+"^"))
	require.Equal(b.t, changes, strings.NewReplacer("\t", " ", "\n", ", ").Replace(b.git("diff-tree -r --name-status "+parent+" "+branch)))
	b.git("fsck --strict")
	return outcome.Notice
}

// refused requires that a push of a revision fails and leaves the remote as it was.
func (b *pushBed) refused(rev, branch string) *api.Error {
	b.t.Helper()
	before := b.git("show-ref")
	failure := b.try(rev, branch).Error
	require.NotNil(b.t, failure)
	require.Equal(b.t, api.CodePushFailed, failure.Code)
	require.Equal(b.t, before, b.git("show-ref"))
	return failure
}
