package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestCLIBuildWithDockersHabits(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	for name, content := range map[string]string{
		"app/main": "main\n", "lib/sub/named": "named\n", "lib/ignored": "", "lib/.dockerignore": "ignored", "assets/replaced": "replaced\n",
		"app/Dockerfile": `FROM absent.invalid/never AS assets
RUN false
FROM alpine:latest
COPY main /out/
COPY --from=lib sub ignore* /out/
COPY --from=assets / /out/
`,
	} {
		term.save(name, content)
	}
	contexts := []string{"--build-context", "lib=lib", "--build-context", "assets=assets", "--build-context", "alpine=docker-image://shell"}
	build := func(args ...string) outcome {
		return term.try(append(append([]string{"template", "build"}, contexts...), args...)...)
	}

	require.Equal(t, outcome{"app-1-2\n", "", 0}, build("-q", "-t", "ghcr.io/acme/app:1.2", "--platform", "linux/amd64", "app"))
	require.Equal(t, "main\nnamed\nreplaced\nmain\nnamed\nreplaced", term.mitos("run", "--template", "app-1-2", "ls /out; cat /out/*"))
	require.Contains(t, build("--name", "app-1-2", "--file", "app/Dockerfile", "app").stderr, "Nothing has changed")

	build("-t", "app").requireFailure(t, api.CodeInvalidInput, "Name a Dockerfile with -f")
	build("-t", "app", "absent").requireFailure(t, api.CodeInvalidInput, "not a folder")
	build("-t", "app", "--platform", "linux/arm64", "app").requireFailure(t, api.CodeInvalidInput, "linux/amd64")
	build("-t", "app", "-f", "app/Dockerfile", ".").requireFailure(t, api.CodeBuildFailed, `"main" is not in the context`)
}
