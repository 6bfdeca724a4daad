package recipe

import (
	"encoding/json"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/image"
)

func planWith(t *testing.T, text string, args map[string]string) Recipe {
	t.Helper()
	recipe, err := New(api.TemplateSpec{Dockerfile: text, BuildArgs: args}, &fakeResolver{})
	require.NoError(t, err)
	return recipe
}

func keyOf(t *testing.T, action Action) string {
	key, err := json.Marshal(action)
	require.NoError(t, err)
	return string(key)
}

// If one of these texts changes, every user's cached steps are lost.
func TestPlainStepsKeepTheirCacheKeys(t *testing.T) {
	assert.Equal(t, `{"Argv":["/bin/sh","-c","x"],"Env":["`+defaultPath+`","FROM_IMAGE=yes"],"Dir":"/","User":"","Script":"","Offline":false}`, keyOf(t, plan(t, "FROM base\nRUN x").last()))
	assert.Equal(t, `{"Path":"/b","Owner":"","Mode":420,"Patterns":["/a"],"Sources":null}`, keyOf(t, plan(t, "FROM base\nCOPY --from=other --chmod=644 a /b").last()))
}

func TestMountOptions(t *testing.T) {
	for flag, want := range map[string]Mount{
		"type=tmpfs,target=rel,size=2m":                       {Kind: TmpfsMount, Target: "/w/rel", Size: 2 << 20},
		"type=cache,target=/c/":                               {Kind: CacheMount, Target: "/c", ID: "ns//c", Mode: 0o755},
		"type=cache,id=$GIVEN,dst=/c,sharing=locked,ro,uid=5": {Kind: CacheMount, Target: "/c", ID: "ns/given", Mode: 0o755, UID: 5, Locked: true, ReadOnly: true},
		"type=secret,id=a/b":                                  {Kind: SecretMount, Target: "/run/secrets/b", ID: "a/b", Mode: 0o400, ReadOnly: true},
		"type=secret,target=.npmrc,required,mode=0440,gid=6":  {Kind: SecretMount, Target: "/w/.npmrc", ID: ".npmrc", Mode: 0o440, GID: 6, Required: true, ReadOnly: true},
		"type=secret,id=a,env=TOKEN":                          {Kind: SecretMount, ID: "a", Variable: "TOKEN", Mode: 0o400, ReadOnly: true},
		"type=secret,source=a,env=TOKEN,target=/t":            {Kind: SecretMount, Target: "/t", ID: "a", Variable: "TOKEN", Mode: 0o400, ReadOnly: true},
		"type=ssh": {Kind: SSHMount, Target: "/run/buildkit/ssh_agent.0", ID: "default", Mode: 0o600, ReadOnly: true},
	} {
		recipe := planWith(t, "FROM base\nARG GIVEN\nWORKDIR /w\nRUN --mount="+flag+" x", map[string]string{"GIVEN": "given", "BUILDKIT_CACHE_MOUNT_NS": "ns"})
		assert.Equal(t, []Mount{want}, recipe.Final().last().(Run).Mounts, flag)
	}
}

func TestABindMountHoldsOnlyItsSource(t *testing.T) {
	for source, want := range map[string][]string{"a.txt": {"data"}, "link": {"data", "data/c.txt"}, "/": {"data", "data/a.txt", "data/b.txt", "data/dir", "data/dir/c.txt", "data/link", "data/loop"}} {
		var names []string
		for _, entry := range plan(t, "FROM base\nRUN --mount=target=/m,source="+source+" x").last().(Run).Mounts[0].Files.Files {
			names = append(names, entry.Path)
		}
		assert.Equal(t, want, names)
	}
}

func TestPredefinedArguments(t *testing.T) {
	const text = "FROM base AS final\nARG TARGETSTAGE TARGETPLATFORM BUILDARCH\nRUN x"
	recipe := planWith(t, text, map[string]string{"https_proxy": "http://user:hunter2@proxy", "BUILDARCH": "given"})
	run := recipe.Final().last().(Run)
	assert.Subset(t, run.Env, []string{"TARGETSTAGE=final", "TARGETPLATFORM=linux/amd64", "BUILDARCH=given"})
	assert.Equal(t, []string{"HTTPS_PROXY=http://user:hunter2@proxy", "https_proxy=http://user:hunter2@proxy"}, run.ProxyEnv)
	assert.NotContains(t, keyOf(t, run), "hunter2")
	assert.Empty(t, recipe.Notes)
	declared := planWith(t, "FROM base\nARG HTTP_PROXY\nRUN x", map[string]string{"HTTP_PROXY": "declared"})
	assert.Contains(t, keyOf(t, declared.Final().last()), "declared")
	planWith(t, "# syntax=other/frontend\nFROM base", map[string]string{"BUILDKIT_SYNTAX": "dockerfile.v0"})
}

func TestVariableModifiers(t *testing.T) {
	stage := plan(t, `FROM base
ENV S=abcabc E=
ENV OUT="${E:-d} [${E-d}] ${S:+p} ${E+p} ${S#*b} ${S##*b} ${S%b*} ${S%%b*} ${S/b/x} ${S//b/x} \$S"`)
	assert.Contains(t, stage.Env, "OUT=d [] p p cabc c abca a axcabc axcaxc $S")
}

func TestTriggersRunOnceAfterFrom(t *testing.T) {
	texts := func(stage *Stage) (all []string) {
		for _, step := range stage.Steps {
			if step.Action != nil {
				all = append(all, step.Name()+" "+step.String())
			}
		}
		return all
	}
	const text = "FROM triggers AS a\nONBUILD RUN <<E\ny\nE\nRUN own\nFROM a AS b\nFROM b\nONBUILD RUN z"
	final := plan(t, text)
	assert.Equal(t, []string{"line 1 ONBUILD RUN x", "line 5 RUN own", "line 6 ONBUILD RUN <<E y E"}, texts(final))
	assert.Contains(t, final.Env, "FIRST=trigger")
	assert.Equal(t, []string{"RUN z"}, final.OnBuild)
	assert.Equal(t, []string{"line 5 RUN own"}, texts(planWith(t, text, map[string]string{"BUILDKIT_DISABLE_ONBUILD": "1"}).Final()))

	_, err := New(api.TemplateSpec{Dockerfile: "FROM copying-trigger"}, &fakeResolver{})
	require.Equal(t, true, api.AsError(err).Context[WholeContextKey])
	_, err = New(api.TemplateSpec{Dockerfile: "FROM copying-trigger", WholeContext: true}, &fakeResolver{})
	require.NoError(t, err)
	plan(t, "FROM base\nCOPY --from=copying-trigger a b")
}

func TestStopSignalAndHealthCheck(t *testing.T) {
	for text, want := range map[string]syscall.Signal{"SIGQUIT": 3, "int": 2, "9": 9, "SIGRTMIN+3": 37, "RTMAX": 64} {
		assert.Equal(t, want, plan(t, "FROM base\nARG S="+text+"\nSTOPSIGNAL $S").StopSignal, text)
	}
	const check = "FROM base\nHEALTHCHECK --interval=1s --timeout=2s --start-period=3s --start-interval=4s --retries=5 CMD true"
	assert.Equal(t, image.CheckOptions{Interval: time.Second, Timeout: 2 * time.Second, StartPeriod: 3 * time.Second, StartInterval: 4 * time.Second, Retries: 5}, plan(t, check).CheckOptions)
	assert.Empty(t, plan(t, check+"\nHEALTHCHECK NONE").Check)
}

func TestGitAddresses(t *testing.T) {
	for line, want := range map[string]Repository{
		"https://git.test/a.git":                              {URL: "https://git.test/a.git"},
		"--keep-git-dir --checksum=AB1 git@git.test:a.git#v1": {URL: "git@git.test:a.git", Ref: "v1", Checksum: "ab1", KeepGitDir: true},
		"git://git.test/a#main:../docs":                       {URL: "git://git.test/a", Ref: "main", Folder: "docs"},
		"https://git.test/a.git?tag=v1&submodules=false":      {URL: "https://git.test/a.git", Ref: "refs/tags/v1", SkipSubmodules: true},
	} {
		resolver := &fakeResolver{}
		_, err := New(api.TemplateSpec{Dockerfile: "FROM base\nADD " + line + " /src"}, resolver)
		require.NoError(t, err)
		assert.Equal(t, []Repository{want}, resolver.cloned)
	}
}

func TestEveryProblemIsListedBeforeAnythingIsFetched(t *testing.T) {
	_, err := New(api.TemplateSpec{Dockerfile: `# syntax=other/frontend
FROM --platform=linux/riscv64 base AS unused
FROM --platform=linux/arm64 absent
RUN --device=gpu,required x
RUNN x
ADD ftp://a.test/f /
ENV --unset A
RUN --network=host --security=insecure --device=optional x`}, &fakeResolver{})
	assert.Regexp(t, `^line 1: .*other/frontend.*\nline 3: .*arm64.*\nline 4: .*gpu.*\nline 5: .*RUNN.*\nline 6: .*ftp.*\nline 7: .*unset.*$`, api.AsError(err).Cause)
}

func TestBuildChecks(t *testing.T) {
	const body = "FROM base as Build\nworkdir rel\nENV NPM_TOKEN abc\nCMD a\nCMD [\"b\"]\nARG TOKEN_FILE"
	notes := planWith(t, body, nil).Notes
	require.Len(t, notes, 8)
	for _, rule := range []string{"StageNameCasing", "FromAsCasing", "ConsistentInstructionCasing", "WorkdirRelativePath", "LegacyKeyValueFormat", "SecretsUsedInArgOrEnv", "JSONArgsRecommended", "MultipleInstructionsDisallowed"} {
		assert.Contains(t, strings.Join(notes, "\n"), "("+rule+")")
	}
	assert.Empty(t, planWith(t, "# check=skip=all;error=true\n"+body, nil).Notes)
	_, err := New(api.TemplateSpec{Dockerfile: "# check=skip=FromAsCasing;error=true\n" + body}, &fakeResolver{})
	require.ErrorContains(t, err, "line 3: Relative workdir")
	assert.NotContains(t, err.Error(), "FromAsCasing")
}

func TestPastedSpacesAreNamed(t *testing.T) {
	assert.Equal(t, []string{"line 2 has a no-break space (U+00A0), which does not separate words"}, planWith(t, "FROM base AS a\nRUN echo a\u00a0> b\nFROM a", nil).Notes)
	_, err := New(api.TemplateSpec{Dockerfile: "FROM base\nRUN <<E\nx\nE \n"}, &fakeResolver{})
	assert.Contains(t, api.AsError(err).Remediation, "no space before or after")
}

func TestContextPatterns(t *testing.T) {
	const text = `FROM base AS replaced
COPY a /
COPY --parents src/**/*.go /
COPY --from=lib b /
ADD https://a.test/f c /
RUN --mount=source=d,target=/d --mount=type=cache,target=/c --mount=type=secret,source=s --mount=from=lib,source=e,target=/e x
ONBUILD COPY f /`
	for name, want := range map[string][]string{"": {"a", "src", "c", "d", "f"}, "lib": {"b", "e"}, "replaced": {"."}, "docker.io/library/base:latest": {"."}, "unused": nil} {
		patterns, err := ContextPatterns(text, name)
		require.NoError(t, err)
		assert.Equal(t, want, patterns, name)
	}
}

func TestBaseImagesIncludeMountedImages(t *testing.T) {
	assert.Equal(t, []string{"one", "two", "three"}, BaseImages("FROM one AS a\nFROM two\nRUN --mount=from=a,target=/a --mount=from=three,target=/b --mount=target=/c x", nil))
}
