package workspace

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestChangesInsideASubmoduleAreNamed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ script, named string }{
		"untouched":       {"echo > lib/ignored.o", ""},
		"not checked out": {"git submodule -q deinit lib", ""},
		"edited":          {"echo ours > lib/f; echo > lib/new; rm lib/deep/g", `"lib/deep/g", "lib/f", "lib/new"`},
		"committed":       {"echo ours > lib/f; git -C lib commit -qam ours", `"lib/", "lib/f"`},
		"without a .git":  {"rm lib/.git", `"lib/"`},
	} {
		t.Run(name, func(t *testing.T) {
			b := newPushBed(t)
			b.addSubmodule()
			b.importFrom("git clone -q --recurse-submodules $REMOTE .")
			b.colleague("main", "git submodule -q update --init; git -C lib commit -q --allow-empty -m newer")
			want := ""
			if c.named != "" {
				want = "Changes inside submodules were not pushed: " + c.named + ". Push them to the submodule's own remote."
			}
			b.agent(c.script + "; echo > first")
			require.Equal(t, want, b.push("main", "A first"))
			b.agent("echo > second")
			require.Equal(t, want, b.push("main", "A second"))
			recorded, err := b.store.Revision(t.Context(), b.name, api.Head)
			require.NoError(t, err)
			require.Equal(t, want, recorded.Push.Notice)
		})
	}
}

func TestASubmoduleIsNamedWhenNothingElseHasChanged(t *testing.T) {
	b := newPushBed(t)
	b.addSubmodule()
	b.importFrom("git clone -q --recurse-submodules $REMOTE .; rm -rf .git; echo ours > lib/f")
	outcome := b.try(api.Head, "main")
	require.Equal(t, b.git("rev-parse main"), outcome.Commit)
	require.Contains(t, outcome.Notice, `inside submodules were not pushed: "lib/"`)
}

func TestASubmoduleCanBeRemoved(t *testing.T) {
	b := newPushBed(t)
	b.addSubmodule()
	b.agent("git clone -q --recurse-submodules $REMOTE .; git rm -q lib")
	require.Empty(t, b.push("main", "M .gitmodules, D lib"))
}

func TestAllElseThatIsLeftOutIsNamed(t *testing.T) {
	b := newPushBed(t)
	b.colleague("main", "printf 'build\n*.log\n' > .gitignore; echo > tracked.log; git add -f tracked.log")
	b.importClone()
	b.colleague("main", "echo theirs > late.log; git add -f late.log")
	b.agent(`mkdir -p build/empty empty; echo ours | tee build/out late.log tracked.log private; echo private >> .git/info/exclude
		git init -q nested; echo > nested/file`)
	require.Equal(t, `Nested repositories were pushed as plain files, without their history: "nested/.git". `+
		`Ignored files were not pushed: "build/", "late.log", "private". Empty folders were not pushed, since git cannot hold them: "empty/".`,
		b.push("main", "A nested/file, M tracked.log"))

	b.agent("rm -r .git/info/exclude nested/.git build empty late.log; for i in $(seq 30); do echo > $i.log; done")
	require.Regexp(t, `^Ignored files were not pushed: "1.log", .* and 10 more\.$`, b.push("main", "A private"))
}
