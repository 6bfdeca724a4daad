package recipe

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/image"
)

type fakeResolver struct {
	kept   []string
	cloned []Repository
}

func (*fakeResolver) Base(name string) (*Base, error) {
	base := &Base{Name: name, Config: image.Config{Env: []string{"FROM_IMAGE=yes"}}, Launch: image.Launch{Entrypoint: []string{"entry"}, Cmd: []string{"default"}}}
	switch name {
	case "absent":
		return nil, api.NewError(api.CodePullFailed, "cannot pull", "", "")
	case "triggers":
		base.OnBuild = []string{"ENV FIRST=trigger", "RUN x"}
	case "copying-trigger":
		base.OnBuild = []string{"COPY *.txt /"}
	case "malformed-trigger":
		base.OnBuild = []string{"NOPE"}
	}
	return base, nil
}

func (*fakeResolver) Context(string) (filetree.Tree, error) {
	return filetree.Tree{
		{Path: "a.txt", Type: filetree.File}, {Path: "b.txt", Type: filetree.File}, {Path: "dir", Type: filetree.Folder}, {Path: "dir/c.txt", Type: filetree.File},
		{Path: "link", Type: filetree.Symlink, Target: "/../dir"}, {Path: "loop", Type: filetree.Symlink, Target: "loop"},
	}, nil
}

func (w *fakeResolver) StoreFile(content string) (filetree.Entry, error) {
	w.kept = append(w.kept, content)
	return filetree.Entry{Digest: store.Sum([]byte(content))}, nil
}

func (*fakeResolver) Download(string, string) (filetree.Entry, error) {
	return filetree.Entry{}, errors.New("offline")
}

func (w *fakeResolver) Clone(_ *Step, repository Repository) (filetree.Tree, error) {
	w.cloned = append(w.cloned, repository)
	return w.Context("")
}

func plan(t *testing.T, text string) *Stage {
	t.Helper()
	recipe, err := New(api.TemplateSpec{Dockerfile: text, BuildArgs: map[string]string{"GIVEN": "given"}}, &fakeResolver{})
	require.NoError(t, err)
	return recipe.Final()
}

func (s *Stage) last() Action { return s.Steps[len(s.Steps)-1].Action }

func TestVariables(t *testing.T) {
	stage := plan(t, `ARG TAG=1 HIDDEN=1
FROM base:$TAG
ARG TAG GIVEN=default BOTH=arg TARGETARCH
ENV BOTH=env A="x y" PATH=/opt:$PATH
ENV A=new OLD=$A SEEN="$TAG $GIVEN [$HIDDEN] ${UNSET:-fallback} $BOTH $FROM_IMAGE $TARGETARCH" LITERAL='$A'
WORKDIR /srv
WORKDIR $A
USER $GIVEN
SHELL ["bash", "-ec"]
RUN echo $A`)
	assert.Equal(t, "base:1", stage.Base.Name)
	assert.Subset(t, stage.Env, []string{"OLD=x y", "SEEN=1 given [] fallback env yes amd64", "LITERAL=$A", "PATH=/opt:" + defaultPath[5:]})
	assert.NotContains(t, stage.Env, "GIVEN=given", "an argument does not reach sandboxes")
	run := stage.last().(Run)
	assert.Subset(t, run.Env, []string{"GIVEN=given", "BOTH=env"})
	assert.Equal(t, []any{[]string{"bash", "-ec", "echo $A"}, "/srv/new", "given"}, []any{run.Argv, run.Dir, run.User})
}

func TestArgOverridesAnEarlierEnv(t *testing.T) {
	stage := plan(t, "FROM base\nARG FROM_IMAGE=no\nRUN x")
	assert.Contains(t, stage.last().(Run).Env, "FROM_IMAGE=no")
	assert.Contains(t, stage.Env, "FROM_IMAGE=yes")
}

func TestVariablesCannotFillTheHostsMemory(t *testing.T) {
	large := "FROM base\nENV A=x\n" + strings.Repeat("ENV A=$A$A\n", 20)
	for _, line := range []string{"ENV B=" + strings.Repeat("$A", 30_000), "ENV B=${A//x/$A}", "ENV" + strings.Repeat(" B=$A", 1000)} {
		_, err := New(api.TemplateSpec{Dockerfile: large + line}, &fakeResolver{})
		assert.ErrorContains(t, err, "line 23: its variables expand")
	}
}

func TestStartCommand(t *testing.T) {
	for lines, want := range map[string]string{
		"":                                       "entry default",
		`CMD ["own"]`:                            "entry own",
		`ENTRYPOINT ["own"]`:                     "own",
		"CMD [\"c\"]\nENTRYPOINT [\"e\"]":        "e c",
		"ENTRYPOINT []\nCMD serve $PORT":         "/bin/sh -c serve $PORT",
		"ENTRYPOINT [\"\"]\nCMD [\"c\"]":         "c",
		"ENTRYPOINT []\nCMD []":                  "",
		"CMD [\"c\"]\nFROM first\nENTRYPOINT []": "",
	} {
		stage := plan(t, "FROM base AS first\n"+lines)
		assert.Equal(t, want, strings.Join(append(stage.Entrypoint, stage.Cmd...), " "), lines)
	}
}

func TestCopySourcesAndDestination(t *testing.T) {
	for line, want := range map[string]string{
		"COPY a.txt b.txt /d/": "/d/ a.txt b.txt", "COPY *.txt .": "/w/ a.txt b.txt", "COPY ../../a.txt new": "/w/new a.txt", "COPY dir d": "/w/d c.txt",
		"COPY link/c.txt link /d/": "/d/ c.txt c.txt", "COPY none* /d/": "/d/", "COPY link/*.txt /d/": "/d/ c.txt", "COPY */*.txt /d/": "/d/ c.txt", `COPY ["a.txt", "/x y/"]`: "/x y/ a.txt",
		"COPY --exclude=a.* *.txt /d/": "/d/ b.txt", "COPY --exclude=**/*.txt --exclude=l* . /d/": "/d/ dir", "COPY --exclude=* --exclude=!dir/c.txt . /d/": "/d/ dir dir/c.txt",
		"COPY --parents dir/c.txt a.txt /d/": "/d/ dir dir/c.txt a.txt", "COPY --parents ./**/[bc].txt /d/": "/d/ b.txt dir dir/c.txt", "COPY --parents link/./*.txt /d/": "/d/ c.txt",
		"COPY --parents none* /d/": "/d/", "COPY --parents --exclude=*/c.txt dir /d/": "/d/ dir", "ADD --exclude=*.txt --exclude=l* https://git.test/a.git /d/": "/d/ dir dir/c.txt",
	} {
		action := plan(t, "FROM base\nWORKDIR /w\n"+line).last().(Copy)
		got := action.Path
		for _, source := range action.Sources {
			for _, file := range source.Files {
				got += " " + file.Path
			}
		}
		assert.Equal(t, want, got, line)
	}
}

func TestHeredocs(t *testing.T) {
	w := &fakeResolver{}
	_, err := New(api.TemplateSpec{Dockerfile: "\ufeffFROM base\r\nENV A=1\r\nCOPY <<EOT <<'RAW' /d/\r\nRUN x \"$A\"\r\nEOT\r\n$A\r\nRAW\r\n"}, w)
	require.NoError(t, err)
	assert.Equal(t, []string{"RUN x \"1\"\n", "$A\n"}, w.kept)
	assert.Equal(t, "a\nb\n", plan(t, "FROM base\nRUN <<-EOT\n\ta\n\tb\nEOT").last().(Run).Argv[2])
	assert.Equal(t, "cat <<A > f\nx\nA", plan(t, "FROM base\nRUN cat <<A > f\nx\nA").last().(Run).Argv[2])
	assert.Equal(t, "#!/bin/awk -f\nx\n", plan(t, "FROM base\nRUN <<A\n#!/bin/awk -f\nx\nA").last().(Run).Script)
}

func TestOnlyNeededStagesArePlanned(t *testing.T) {
	const text = "FROM one AS a\nFROM absent AS unused\nFROM a AS b\nCOPY --from=0 /x /y\nCOPY --from=other /x /y\nFROM absent"
	recipe, err := New(api.TemplateSpec{Dockerfile: text, Target: "B", BuildArgs: map[string]string{"TYPO": "secret"}}, &fakeResolver{})
	require.NoError(t, err)
	var bases []string
	for _, stage := range recipe.Stages {
		bases = append(bases, stage.Base.Name)
	}
	assert.Equal(t, []string{"one", "other", "one"}, bases)
	assert.Equal(t, []string{"No ARG of these stages takes TYPO"}, recipe.Notes)
}

func TestErrorsNameTheProblemAndItsLine(t *testing.T) {
	for line, mention := range map[string]string{
		"STOPSIGNAL SIGNOPE": "no signal", "RUN --mount=type=cache,target=/ x": "target", "RUN --mount=type=odd x": "odd", "RUN --mount=source=missing,target=/m x": "not in the context",
		"RUN --device=gpu,required x": "gpu", "COPY --parents dir/missing /": "not in the context", "COPY --exclude=[ . /": "--exclude", "COPY --chmod=u+q a.txt /": "--chmod",
		"COPY --chmod=888 a.txt /": "--chmod", "ADD https://user:hunter2@git.test/a.git?odd=1 /": "odd", "ADD --checksum=xyz https://git.test/a.git /": "commit",
		"FROM --platform=linux/arm64 base": "arm64", "FROM malformed-trigger": "NOPE", "FROM /etc/file": "file", "COPY https://a.test/f /": "URL", "COPY --from=$A a b": "variable",
		"RUN\u00a0echo": "a no-break space (U+00A0)", "COPY a.txt\u00a0/d": "U+00A0", "```": "code fence", "\u200bRUN x": "U+200B", "ONBUILD ONBUILD RUN x": "ONBUILD",
		"COPY --from=3 a b": "no stage", "FORM base": "FORM", "COPY --odd a b": "odd", "ENV A=${B": "substitution", "COPY <<EOT /f": "heredoc", "FROM absent": "cannot pull",
		"COPY missing /": "not in the context", "COPY loop /": "not in the context", "ADD https://user:hunter2@a.test/f /": "offline",
	} {
		_, err := New(api.TemplateSpec{Dockerfile: "FROM base\n\n# a comment\n" + line}, &fakeResolver{})
		require.Error(t, err, line)
		assert.Equal(t, 4, api.AsError(err).Context["line"], line)
		assert.Contains(t, err.Error(), "line 4", line)
		assert.Contains(t, err.Error(), mention, line)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestBadVolumesAndSteps(t *testing.T) {
	for _, spec := range []api.TemplateSpec{
		{Volumes: []api.Volume{{Name: "Bad"}}}, {Volumes: []api.Volume{{Name: "a", ForkPolicy: "fresh"}}}, {Volumes: []api.Volume{{Name: "a", Size: "1Ki"}}},
		{Volumes: []api.Volume{{Name: "proc"}}}, {Volumes: []api.Volume{{Name: "a", MountPath: "relative"}}}, {Volumes: []api.Volume{{Name: "a"}, {Name: "a"}}},
		{Volumes: []api.Volume{{Name: "a"}, {Name: "b", MountPath: "/a/b"}}}, {Volumes: make([]api.Volume, 7)},
		{BuildSteps: []api.BuildStep{{}}}, {BuildSteps: []api.BuildStep{{Run: "x", User: "y"}}}, {BuildSteps: []api.BuildStep{{Copy: &api.CopyStep{Src: "a.txt"}}}},
	} {
		spec.Image = "base"
		_, err := New(spec, &fakeResolver{})
		assert.True(t, api.HasCode(err, api.CodeInvalidInput), "%+v: %v", spec, err)
	}
}
