package workspace

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// manyCommits is a colleague's script that makes more commits than the first two fetches of a push bring.
const manyCommits = `git reset -q $(for i in $(seq 110); do printf 'commit refs/heads/more\ncommitter t <t@localhost> %d +0000\ndata 0\n' $i
	[ $i != 1 ] || echo "from $(git rev-parse HEAD)"; done | git fast-import --quiet; git rev-parse more)`

// eachOrigin runs a test on a workspace that was imported from a clone, and on one that was imported without a .git.
func eachOrigin(t *testing.T, test func(*testing.T, *pushBed)) {
	t.Parallel()
	for name, fill := range map[string]func(*pushBed) string{"clone": (*pushBed).importClone, "files": (*pushBed).importFiles} {
		t.Run(name, func(t *testing.T) {
			b := newPushBed(t)
			fill(b)
			test(t, b)
		})
	}
}

func TestAPushHoldsOnlyTheWorkspacesChanges(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ colleague, agent, changes string }{
		"they added a file":          {"echo > theirs", "echo > ours", "A ours"},
		"they changed other files":   {"echo 0 > a; rm b; git mv dir moved", "echo > ours", "A ours"},
		"we changed other files":     {"echo > dir/theirs", "echo 0 > a; mv b renamed; rm -r dir", "M a, D b, D dir/c, A renamed"},
		"both made the same change":  {"echo 0 > a; rm b", "echo 0 > a; rm b; echo > ours", "A ours"},
		"they made many commits":     {manyCommits + "; rm b", "echo 0 > a", "M a"},
		"we made a folder of a file": {"echo 0 > a", "rm b; mkdir b; ln -s ../a b/link", "D b, A b/link"},
	} {
		t.Run(name, func(t *testing.T) {
			eachOrigin(t, func(_ *testing.T, b *pushBed) {
				b.colleague("main", c.colleague)
				b.agent(c.agent)
				b.push("attempt", c.changes)
			})
		})
	}
}

func TestChangesToDifferentLinesOfAFileAreMerged(t *testing.T) {
	eachOrigin(t, func(t *testing.T, b *pushBed) {
		b.colleague("main", "(echo theirs; seq 9) > a; chmod +x a")
		b.agent("echo ours >> a")
		b.push("main", "M a")
		require.Equal(t, "theirs 1 2 3 4 5 6 7 8 9 ours", strings.ReplaceAll(b.git("show main:a"), "\n", " "))
		require.Contains(t, b.git("ls-tree main a"), executableMode)
	})
}

func TestConflictingChangesAreRefused(t *testing.T) {
	eachOrigin(t, func(t *testing.T, b *pushBed) {
		b.colleague("main", `echo theirs | tee a both; git mv b renamed; echo theirs > dir/c; mkdir kind; echo > kind/file`)
		b.agent(`echo ours | tee a both b kind fine; rm dir/c`)
		require.Regexp(t, `branch main have conflicting \w+ \w+ "a", "b", "both", "dir/c", "kind"$`, b.refused(api.Head, "attempt").Cause)
	})
}

func TestBinaryFilesAreNotMerged(t *testing.T) {
	b := newPushBed(t)
	b.colleague("main", `printf '\0\n' > bin; seq 9 >> bin`)
	b.importClone()
	b.colleague("main", `printf '\0theirs\n' > bin; seq 9 >> bin`)
	b.agent("echo ours >> bin")
	require.Contains(t, b.refused(api.Head, "main").Cause, `"bin"`)
}

func TestTheRemedyForAConflictWorks(t *testing.T) {
	eachOrigin(t, func(t *testing.T, b *pushBed) {
		b.agent("echo first > b")
		b.push("attempt", "M b")
		b.colleague("attempt", "echo theirs > b; echo > theirs")
		b.agent("echo ours > b")
		if strings.Contains(b.refused(api.Head, "attempt").Remediation, "Pull that branch") {
			b.agent("git commit -qam ours; git pull -q --no-rebase --no-edit -X ours origin attempt")
		} else {
			b.importFrom("git clone -q -b attempt $REMOTE .; echo ours > b")
		}
		b.push("attempt", "M b")
		require.Equal(t, "ours", b.git("show attempt:b"))
	})
}

func TestALaterPushHoldsOnlyTheChangesSinceTheLast(t *testing.T) {
	eachOrigin(t, func(t *testing.T, b *pushBed) {
		b.colleague("main", "echo > early")
		b.agent("echo 1 | tee b kept dropped unwanted")
		b.push("attempt", "M b, A dropped, A kept, A unwanted")
		b.colleague("attempt", "echo > late; rm unwanted; echo improved > kept")
		b.agent("echo 2 > b; rm dropped")
		b.push("attempt", "M b, D dropped")
		b.agent("echo b > b")
		b.push("attempt", "M b")
		tip := b.git("rev-parse attempt")
		require.Equal(t, tip, b.try(api.Head, "attempt").Commit, "a repeated push adds nothing")

		b.push("other", "A kept, A unwanted") // main has none of those pushes
		b.git("branch -f main attempt")
		b.agent("echo > next")
		b.push("next", "A next")
	})
}

func TestTwoSandboxesThatShareABranchKeepEachOthersWork(t *testing.T) {
	eachOrigin(t, func(_ *testing.T, b *pushBed) {
		start, _, _ := b.store.Head(b.name)
		b.agent("echo > first")
		b.push("shared", "A first")
		b.branch(start, "fork")
		b.agent("echo > second")
		b.push("shared", "A second")
	})
}

func TestARevertUndoesOnlyTheWorkspacesOwnChanges(t *testing.T) {
	b := newPushBed(t)
	b.importClone()
	first := b.agent("echo > first")
	b.colleague("main", "echo > theirs")
	b.agent("git pull -q; echo > second")
	b.push("main", "A first, A second")
	require.Contains(t, b.refused(first, "main").Remediation, "mitos ws revert")
	b.branch(first, b.name)
	b.push("main", "D second")
}

func TestStartingAgainFromOldFilesUndoesNoPush(t *testing.T) {
	eachOrigin(t, func(_ *testing.T, b *pushBed) {
		stale := b.export()
		b.branch(api.Head, "original")
		b.branch(api.Head, "work")
		b.agent("echo > first")
		b.push("main", "A first")
		b.commit(stale, "", "")
		b.agent("echo > second")
		b.push("main", "A second")
		b.name = "original"
		b.branch(api.Head, "work")
		b.agent("echo > third")
		b.push("main", "A third")
	})
}

func TestAFolderCanBeEditedImportedAndPushedRepeatedly(t *testing.T) {
	eachOrigin(t, func(_ *testing.T, b *pushBed) {
		dir := b.export()
		for _, content := range []string{"1", "2", "1"} {
			b.commit(dir, "", "echo "+content+" > b")
			b.push("main", "M b")
		}
	})
}

func TestANewerImportDoesNotBringBackWhatWasDeletedSince(t *testing.T) {
	b := newPushBed(t)
	b.importFiles()
	b.agent("echo > first")
	b.push("main", "A first")
	b.colleague("main", "echo > brief")
	b.importFiles()
	b.colleague("main", "rm brief")
	b.agent("echo > second")
	require.Equal(t, `Files that match an older version on the branch were not pushed: "brief".`, b.push("main", "A second"))
}

func TestAllKindsOfCloneAreUnderstood(t *testing.T) {
	t.Parallel()
	const commits = "echo 0 > a; git commit -qam one; echo > ours; git add ours; git commit -qm two"
	for name, script := range map[string]string{
		"uncommitted changes": "git clone -q $REMOTE .; echo 0 > a; echo > ours",
		"local commits":       "git clone -q $REMOTE .; " + commits,
		"packed commits":      "git clone -q $REMOTE .; " + commits + "; git gc -q",
		"shallow":             "git clone -q --depth 1 $REMOTE .; " + commits,
		"detached":            "git clone -q $REMOTE .; git checkout -q HEAD^; " + commits,
		"fetched, not merged": "git clone -q $REMOTE .; git reset -q --hard HEAD^; " + commits,
		"sparse":              "git clone -q --sparse $REMOTE .; test ! -e dir; " + commits,
	} {
		t.Run(name, func(t *testing.T) {
			b := newPushBed(t)
			b.colleague("main", "echo > early")
			b.agent(script)
			b.colleague("main", "echo > late; echo theirs > b")
			require.Empty(t, b.push("attempt", "M a, A ours"))
		})
	}
}

func TestCommitsThatAForcePushDroppedDoNotComeBack(t *testing.T) {
	b := newPushBed(t)
	b.colleague("main", "echo > mistake")
	b.importClone()
	b.git("branch -f main main^")
	b.agent("echo > ours; git add ours; git commit -qm ours")
	require.Contains(t, b.refused(api.Head, "attempt").Remediation, "git pull --rebase")
	b.agent("git pull -q --rebase")
	b.push("attempt", "A ours")
}

func TestASparseCloneCanDeleteItsOwnFiles(t *testing.T) {
	b := newPushBed(t)
	b.agent("git clone -q --sparse $REMOTE .; rm b; mkdir outside; echo > outside/new")
	b.push("main", "D b, A outside/new")
	b.agent("rm a")
	b.push("main", "D a")
}

func TestFilesThatLFSCheckedOutAreUnchanged(t *testing.T) {
	b := newPushBed(t)
	b.colleague("main", `printf 'version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize 4\n' \
		b5bb9d8014a0f9b1d61e21e796d78dccdf1352f23cd32812f4850b878ae4944c > large`)
	b.importFrom("git clone -q $REMOTE .; echo foo > large; echo > ours")
	b.push("main", "A ours")
}

func TestUnrelatedFilesAreAddedAndOverwriteNothing(t *testing.T) {
	b := newPushBed(t)
	b.agent("git init -q; echo ours | tee b report; git add .; git commit -qm unrelated")
	require.Contains(t, b.refused(api.Head, "main").Remediation, "Clone that branch")
	b.agent("rm b")
	b.push("main", "A report")
}

func TestAPushToAnEmptyRemoteHasAllFiles(t *testing.T) {
	b := newPushBed(t)
	b.importClone()
	b.git("update-ref -d refs/heads/main")
	require.Contains(t, b.try(api.Head, "first").Error.Cause, "no branch main")
	outcome, err := b.store.Push(t.Context(), b.name, api.Head, "", &Target{Remote: b.remote, Branch: "first"})
	require.NoError(t, err)
	require.Nil(t, outcome.Error)
	require.Equal(t, "a\nb\ndir/c", b.git("ls-tree -r --name-only first"))
}
