package e2e

import (
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestImageCopyFlagsAndTriggers(t *testing.T) {
	t.Parallel()
	term := newNode(t).terminalOf()
	term.save("named", "")
	term.save("only/the/trigger.txt", "")
	term.save("Base", "FROM shell\nONBUILD COPY --parents --chmod=go= **/*.txt /out/trigger/\nONBUILD RUN echo ran >> /out/count")
	term.mitos("template", "build", "-t", "base", "-f", "Base")
	term.build(`FROM shell AS maker
RUN mkdir -p /m/a/b /m/c /m/empty && cd /m && echo linked > a/1.log && ln a/1.log a/2.txt && touch a/b/3.txt c/4.txt c/5.log && chmod 700 a/b

FROM base AS first
FROM first
COPY --chmod=u=rwX,go=rX,a-x,u+s named /out/symbolic
COPY --from=maker --exclude=**/*.log --exclude=c --chmod=g+w /m /out/exclude/
COPY --from=maker --parents --exclude=c/4* /m/./**/*.txt /m/c/5.log /out/parents/
`).requireSuccess(t)
	require.Equal(t, strings.Fields(`linked ran
		./count:644 ./exclude:755 ./exclude/a:775 ./exclude/a/2.txt:664 ./exclude/a/b:720 ./exclude/a/b/3.txt:664 ./exclude/empty:775
		./parents:755 ./parents/a:755 ./parents/a/2.txt:644 ./parents/a/b:700 ./parents/a/b/3.txt:644 ./parents/m:755 ./parents/m/c:755 ./parents/m/c/5.log:644
		./symbolic:4644 ./trigger:755 ./trigger/only:700 ./trigger/only/the:700 ./trigger/only/the/trigger.txt:700`),
		strings.Fields(term.mitos("run", "--template", "app", "cd /out; cat exclude/a/2.txt count; find ./* | sort | xargs stat -c %n:%a")))
	term.build("FROM shell\nCOPY --from=shell --parents /etc/absent /").requireFailure(t, api.CodeBuildFailed, "/etc/absent: file does not exist")
}

func TestImageStopSignalAndHealthCheckTimeout(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	// The first run of the check hangs, so the build ends in time only if the check is killed and run again.
	log := n.buildDockerfile("app", "FROM shell", "STOPSIGNAL SIGUSR1",
		`HEALTHCHECK --timeout=2s CMD if [ ! -e /tried ]; then touch /tried; sleep 30; touch /survived; fi; test -e /up`,
		`CMD ["sh", "-c", "trap 'echo stopping; sleep 1; echo stopped > /workspace/last; exit' USR1; echo up; touch /up; while :; do sleep 0.1; done"]`)
	_, err := n.CreateWorkspace(t.Context(), "work")
	require.NoError(t, err, log)
	b := n.create(api.CreateRequest{Template: "app", Workspace: "work"})
	b.sh("test ! -e /survived")
	b.terminate()
	require.Equal(t, "stopped", n.create(api.CreateRequest{Image: "shell", Workspace: "work"}).sh("cat last"))

	// Without a workspace, only the command's output can show the signal.
	b = n.create(api.CreateRequest{Template: "app"})
	var terminating sync.WaitGroup
	var output strings.Builder
	_, _ = b.api().Process("start").Follow(t.Context(), api.Offsets{}, func(event api.Event) error { // the sandbox may end before the exit is reported
		output.Write(event.Data)
		if string(event.Data) == "up\n" {
			terminating.Go(func() { assert.NoError(t, b.api().Terminate(t.Context())) })
		}
		return nil
	})
	terminating.Wait()
	require.Contains(t, output.String(), "stopping")
}
