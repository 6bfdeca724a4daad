package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	oci "mitos.run/mitos/test/ocitest"
)

func TestCLIBuildWithDockersHabits(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	const dockerfile = `FROM absent.invalid/never AS assets
RUN false
FROM alpine:latest
COPY main /out/
COPY --from=lib sub ignore* /out/
COPY --from=assets / /out/
`
	for name, content := range map[string]string{
		"app/main": "main\n", "lib/sub/named": "named\n", "lib/ignored": "", "lib/.dockerignore": "ignored", "assets/replaced": "replaced\n",
		"app/Dockerfile": dockerfile,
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

	term.stdin = string(oci.Tar(t, oci.File("./main", 0o755, "main\n"), oci.File("in/File", 0o644, dockerfile)))
	require.Regexp(t, `cached +COPY main`, build("-t", "app-1-2", "-f", "in/File", "--label", "team=a", "-").stderr)
	require.Contains(t, term.mitos("template", "ls", "-o", "json"), `"team": "a"`)
	term.stdin = "FROM shell\nCOPY absent /"
	build("-t", "app", "-").requireFailure(t, api.CodeBuildFailed, `"absent" is not in the context`)
	build("-t", "app", "-f", "-", "app").requireFailure(t, api.CodeBuildFailed, `"absent" is not in the context`)

	term.save("compose.yaml", "services: {}")
	build("-t", "app", "-f", "compose.yaml").requireFailure(t, api.CodeInvalidInput, "--compose compose.yaml")
	build("-t", "app").requireFailure(t, api.CodeInvalidInput, "Name a Dockerfile with -f")
	build("-t", "app", "absent").requireFailure(t, api.CodeInvalidInput, "not a folder")
	build("-t", "app", "--platform", "linux/arm64", "app").requireFailure(t, api.CodeInvalidInput, "linux/amd64")
	build("-t", "app", "-f", "app/Dockerfile", ".").requireFailure(t, api.CodeBuildFailed, `"main" is not in the context`)
}
