package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/store"
	oci "mitos.run/mitos/test/ocitest"
)

// uniqueWord is a shell expression whose value differs each time a step really runs.
const uniqueWord = "$(cat /proc/sys/kernel/random/uuid)"

// buildSpec builds a template and returns the build's log.
func (n *node) buildSpec(name string, spec api.TemplateSpec) (string, error) {
	return n.buildRequest(api.TemplateRequest{Name: name, TemplateSpec: spec})
}

func (n *node) buildRequest(request api.TemplateRequest) (string, error) {
	var log strings.Builder
	c, err := client.New(n.t.Context(), client.Options{URL: n.URL, Token: n.token, Progress: func(line string) { log.WriteString(line + "\n") }})
	require.NoError(n.t, err)
	defer c.Close()
	_, err = c.BuildTemplate(n.t.Context(), request)
	return log.String(), err
}

// buildDockerfile builds a template from the lines of a Dockerfile and returns the build's log. The build must succeed.
func (n *node) buildDockerfile(name string, lines ...string) string {
	n.t.Helper()
	log, err := n.buildSpec(name, api.TemplateSpec{Dockerfile: strings.Join(lines, "\n")})
	require.NoError(n.t, err, log)
	return log
}

// runInTemplate runs a shell command in a new sandbox of the template, and returns the output.
func (n *node) runInTemplate(template, line string) string {
	n.t.Helper()
	b := n.create(api.CreateRequest{Template: template})
	defer b.terminate()
	return b.sh(line)
}

func TestChangingAStepRerunsOnlyThatAndLaterOnes(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	steps := []string{"FROM shell", "RUN echo " + uniqueWord + " > 1", "RUN echo " + uniqueWord + " > 2", "RUN echo " + uniqueWord + " > 3"}
	build := func() (log string, words []string) {
		return n.buildDockerfile("app", steps...), strings.Fields(n.runInTemplate("app", "cat 1 2 3"))
	}
	_, first := build()
	steps[2] += " # changed"
	log, second := build()
	require.Regexp(t, `^Plan for app .*\n.*FROM shell.*\n +cached +RUN .* > 1\n +run +RUN .*\n +run +RUN .*\nRunning line 3`, log)
	require.Equal(t, first[0], second[0])
	require.NotEqual(t, first[1], second[1])
	require.NotEqual(t, first[2], second[2])
	require.Contains(t, n.buildDockerfile("app", steps...), "Nothing has changed")

	log, err := n.buildSpec("app", api.TemplateSpec{Dockerfile: strings.Join(steps, "\n") + "\n\nRUN echo last words; exit 3"})
	require.Equal(t, map[string]any{"index": 4.0, "line": 6.0, "kind": "run", "exit_code": 3.0, "output": "last words"}, requireCode(t, api.CodeBuildFailed, err).Context)
	require.Contains(t, log, "\n  last words\n")
	require.Equal(t, second, strings.Fields(n.runInTemplate("app", "cat 1 2 3")), "a failed build leaves the previous template in service")
}

func TestImageInitLinesAreCachedWithTheirProcesses(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	first := "echo " + uniqueWord + " > /dev/shm/word; cp /dev/shm/word baked; httpd -h /dev/shm"
	require.NoError(t, n.build("app", "shell", first, "echo old > last"))
	word := n.runInTemplate("app", "cat baked")
	require.NoError(t, n.build("app", "shell", first, "echo new > last; mv /root /moved"))
	require.Equal(t, word+"\nnew", n.runInTemplate("app", "wget -qO- 127.0.0.1/word; cat last"))

	n.buildDockerfile("child", "FROM app", "RUN cp baked copied")
	require.Equal(t, word+"\n/moved/.profile", n.runInTemplate("child", "cat copied; ls /moved/.profile; [ ! -e /root ]"))
}

func TestImageConcurrentBuildsShareTheirSteps(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	var building sync.WaitGroup
	logs := make([]string, 3)
	for i, name := range []string{"app", "app", "other"} {
		building.Go(func() {
			var err error
			logs[i], err = n.buildSpec(name, api.TemplateSpec{Image: "shell", BuildSteps: []api.BuildStep{{Run: "sleep 1; echo " + uniqueWord + " > word"}}})
			assert.NoError(t, err)
		})
	}
	building.Wait()
	require.Equal(t, 1, strings.Count(strings.Join(logs, ""), "Running run[0]"))
	require.Equal(t, n.runInTemplate("app", "cat word"), n.runInTemplate("other", "cat word"))
}

// A large step completes an overlay disk. So the files that later steps remove or replace are in other overlays, as well as in the image.
func TestStepsRemoveAndReplaceFiles(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	const large = "head -c 18000000 /dev/zero > /large"
	steps := []string{
		"FROM shell", "WORKDIR /t",
		"RUN mkdir -p gone/deep again kept moved/deep dir2file; touch gone/deep/f again/old kept/a kept/b moved/deep/f dir2file/f file2dir; " + large,
		"RUN rm -r gone again dir2file file2dir kept/a /etc/group; mkdir again file2dir new; touch again/new dir2file new/a new/b; mv moved renamed",
		"RUN rm new/a; ln new/b new/c; mkfifo new/pipe; chown 5:6 new/b; chmod 4750 new/b; sleep 600 &",
	}
	const survey = "find . /etc/group 2>&1 | sort | xargs -0 echo -n | tr '\\n' ' '; stat -c '%h %u:%g %a' new/c; ! pidof sleep"
	const want = ". ./again ./again/new ./dir2file ./file2dir ./kept ./kept/b ./new ./new/b ./new/c ./new/pipe ./renamed ./renamed/deep ./renamed/deep/f " +
		"find: /etc/group: No such file or directory 2 5:6 4750"
	n.buildDockerfile("app", steps...)
	require.Equal(t, want, n.runInTemplate("app", survey))
	// In this rebuild the first step is cached, so its files are a lower layer while the other steps run.
	steps[3] += " # again"
	n.buildDockerfile("app", steps...)
	require.Equal(t, want, n.runInTemplate("app", survey))
}

func TestCLIBuildFromADockerfile(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	var archive bytes.Buffer
	zipped := gzip.NewWriter(&archive)
	_, _ = zipped.Write(oci.Tar(t, oci.File("in/archive", 0o644, "unpacked\n")))
	require.NoError(t, zipped.Close())
	for name, content := range map[string]string{
		"a": "A\n", "b": "B\n", "src/keep.log": "", "src/drop.log": "", "src/sub/\xff": "", "unused": "", "pack.tgz": archive.String(), "plain.gz": "\x1f\x8b\x08 no archive",
		".dockerignore": "\ufeff# comment\r\n**/*.log\r\n!src/keep.log\r\n",
		"spec.yaml":     "resources: {disk: 64Mi}",
		"Dockerfile": `FROM shell AS maker
ARG WORD
RUN mkdir -p /out/bin && echo $WORD > /out/bin/word && chown 5:6 /out/bin/word

FROM scratch
COPY a b /d/
COPY a /renamed
COPY b /d
COPY <<EOT /heredoc
RUN x
EOT
COPY a /src/sub/
COPY a /etc/hosts
COPY --chown=7:8 --chmod=640 src /src
ADD pack.tgz plain.gz /added/
COPY --from=maker /out/bin/w* /usr/local/
ENV PYTHONPATH=/app
USER 1234
WORKDIR /srv
RUN <<EOT
#!/bin/sh -e
echo "$(id -u) $PYTHONPATH" > index.html
EOT
EXPOSE 8080
ENTRYPOINT ["sh", "-c", "sleep 3; exec httpd -f -p $0"]
CMD ["8080"]
`,
	} {
		term.save(name, content)
	}
	build := func(more ...string) string {
		result := term.try(append([]string{"template", "build", "--name", "app", "--dockerfile", "Dockerfile", "--spec", "spec.yaml", "--build-arg", "WORD=hunter2"}, more...)...)
		require.Equal(t, outcome{"app\n", result.stderr, 0}, result)
		return result.stderr
	}
	require.NotContains(t, build()+term.mitos("template", "ls", "-o", "json"), "hunter2")
	run := func(line string) string { return term.mitos("run", "--template", "app", line) }
	assert.Equal(t, "1234 /app\nA\nB\nA\nRUN x\nunpacked\nhunter2\n/srv 1234 /app",
		run("wget -qO- 127.0.0.1:8080; cat /d/a /d/b /renamed /heredoc /added/in/archive /usr/local/word; echo $PWD $(id -u) $PYTHONPATH $WORD"))
	assert.Equal(t, "/src/keep.log 7:8 640\n/src/sub 7:8 640\n/usr/local/word 5:6 644\n/added/plain.gz 0:0 755", run("stat -c '%n %u:%g %a' /src/* /usr/local/word /added/*.gz"))
	assert.Contains(t, term.mitos("pool", "ls"), "app")

	term.save("a", "A\n")
	term.save("src/drop.log", "changed, and left out")
	require.Contains(t, build(), "Nothing has changed")
	term.save("src/keep.log", "changed")
	require.Regexp(t, `cached +COPY a /etc/hosts\n +run +COPY --chown`, build())
	require.NotContains(t, build("--no-cache", "--target", "maker"), "cached")

	term.save("Dockerfile", "FROM shell\nCOPY src/drop.log /")
	term.try("template", "build", "--name", "app", "-f", "Dockerfile").requireFailure(t, api.CodeBuildFailed, ".dockerignore")
	term.save("Dockerfile", "FROM shell\nCOPY a b /file")
	term.try("template", "build", "--name", "app", "-f", "Dockerfile").requireFailure(t, api.CodeBuildFailed, "end it with a slash")
	term.save("Dockerfile", "FROM shell\nSTOPSIGNAL NOPE")
	term.try("template", "build", "--name", "app", "-f", "Dockerfile").requireFailure(t, api.CodeInvalidInput, "line 2")
}

func TestImageStartCommandIsReadyInTheSnapshot(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	_, err := n.buildSpec("app", api.TemplateSpec{Image: "shell", Start: "sleep 3; touch up; exec sleep 600", Ready: "test -e up"})
	require.NoError(t, err)
	b := n.create(api.CreateRequest{Template: "app"})
	b.sh("test -e up && pidof sleep")
	processes, err := b.api().Processes(t.Context())
	require.NoError(t, err)
	require.Equal(t, "start", processes[0].ID)

	_, err = n.buildSpec("app", api.TemplateSpec{Image: "shell", Start: "echo no config; exit 2"})
	failure := requireCode(t, api.CodeBuildFailed, err)
	require.Equal(t, []any{"start", "no config"}, []any{failure.Context["kind"], failure.Context["output"]})
}

func TestImageStepsFetchOnlyWhatTheBuildMayReach(t *testing.T) {
	t.Parallel()
	var sent atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		if r.Header.Get("If-None-Match") == `"1"` {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		sent.Add(1)
		_, _ = fmt.Fprint(w, "fetched")
	}))
	defer server.Close()
	address := server.Listener.Addr().String()
	n := newNode(t, "--build-allow", address)
	spec := api.TemplateSpec{Dockerfile: "FROM shell\nADD " + server.URL + "/file?token=x ./"}
	_, err := n.buildSpec("app", spec)
	require.Contains(t, requireCode(t, api.CodeBuildFailed, err).Cause, "does not let the build reach")
	require.Zero(t, sent.Load())

	spec.Network.BuildAllow = []string{address}
	for range 2 {
		_, err = n.buildSpec("app", spec)
		require.NoError(t, err)
	}
	require.Equal(t, "fetched", n.runInTemplate("app", "cat file"))
	require.EqualValues(t, 1, sent.Load())
	spec.Dockerfile = strings.Replace(spec.Dockerfile, "ADD", "ADD --checksum=sha256:"+store.ID{}.String(), 1)
	_, err = n.buildSpec("app", spec)
	require.Contains(t, requireCode(t, api.CodeBuildFailed, err).Cause, store.Sum([]byte("fetched")).String())

	fetch := "wget -qO- " + strings.Replace(address, "127.0.0.1", egress.HostName, 1)
	spec.Dockerfile = "FROM shell\nRUN " + fetch + "\nRUN --network=none " + fetch
	_, err = n.buildSpec("app", spec)
	require.Equal(t, 3.0, requireCode(t, api.CodeBuildFailed, err).Context["line"])
}

func (n *node) chunkFiles() []string {
	found, err := filepath.Glob(filepath.Join(n.Home.Store(), "chunks", "*", "*"))
	require.NoError(n.t, err)
	return found
}

func TestImageADamagedCacheIsNotUsed(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	// This step writes far more chunks than a build reads ahead. Nearly all of them are the same when the step runs again.
	steps := []string{"FROM shell", "RUN seq 1200000 > numbers; echo " + uniqueWord + " > word"}
	n.buildDockerfile("app", steps...)
	word := n.runInTemplate("app", "cat word")
	for _, chunk := range n.chunkFiles() {
		require.NoError(t, os.WriteFile(chunk, []byte("junk"), 0o600))
	}
	require.Contains(t, n.buildDockerfile("app", append(steps, "RUN true")...), "Starting over")
	require.NotEqual(t, word, n.runInTemplate("app", "cat word"))

	collected, err := n.Collect(t.Context(), api.CollectRequest{})
	require.NoError(t, err)
	require.NotEmpty(t, n.chunkFiles(), "%+v", collected)
	_, err = n.Collect(t.Context(), api.CollectRequest{All: true})
	require.NoError(t, err)
	require.Empty(t, append(n.chunkFiles(), names(n.Home.Cache())...))
	require.NotEmpty(t, n.runInTemplate("app", "cat word"), "a built template does not depend on the cache")
}
