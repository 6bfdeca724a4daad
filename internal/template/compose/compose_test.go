package compose

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

const project = `{"services": {
	"db": {"image": "postgres:17"},
	"local": {"image": "only-here", "pull_policy": "never"},
	"web": {"image": "shop", "build": {"context": "/workspace/web", "dockerfile": "deploy/Dockerfile", "args": {"VERSION": "3.13"}}},
	"worker": {"image": "shop"},
	"inline": {"build": {"context": "/workspace", "dockerfile_inline": "FROM alpine"}},
	"remote": {"build": {"context": "https://git.example/app.git"}}
}}`

func TestImagesAreThoseThatNoServiceBuilds(t *testing.T) {
	images, err := imagesOf([]byte(project), func(path string) string {
		require.Equal(t, "/workspace/web/deploy/Dockerfile", path)
		return "ARG VERSION=3.9\nFROM node:22 AS assets\nFROM scratch\nFROM python:${VERSION}-slim\nCOPY --from=assets / /\nCOPY --from=1 / /\nCOPY --from=tools:1 / /"
	})
	require.NoError(t, err)
	assert.Equal(t, []string{"alpine", "node:22", "postgres:17", "python:3.13-slim", "tools:1"}, images)
}

func TestAStackHasALimitedNumberOfImages(t *testing.T) {
	var dockerfile strings.Builder
	for i := range maxImages + 1 {
		fmt.Fprintf(&dockerfile, "FROM image%d\n", i)
	}
	_, err := imagesOf([]byte(`{"services": {"web": {"build": {"context": "/"}}}}`), func(string) string { return dockerfile.String() })
	assert.True(t, api.HasCode(err, api.CodeInvalidInput), err)
}

func TestAContainerIsReadyOrFailedOrNeither(t *testing.T) {
	const ready, waiting = "ready", "waiting"
	for state, want := range map[string]string{
		`"State": {"Status": "running"}`:                                                                 ready,
		`"State": {"Status": "running", "Health": {"Status": "healthy"}}`:                                ready,
		`"State": {"Status": "exited", "Health": {"Status": "unhealthy"}}`:                               ready,
		`"State": {"Status": "created"}`:                                                                 waiting,
		`"State": {"Status": "running", "Health": {"Status": "starting"}}`:                               waiting,
		`"RestartCount": 2, "State": {"Status": "restarting", "ExitCode": 1}`:                            waiting,
		`"RestartCount": 8, "State": {"Status": "restarting", "ExitCode": 1}`:                            "it has exited and restarted 8 times",
		`"State": {"Status": "exited", "ExitCode": 2}`:                                                   "it exited with code 2",
		`"State": {"Status": "exited", "ExitCode": 137, "OOMKilled": true}`:                              "it ran out of memory; raise its limit, or the template's resources.memory",
		`"State": {"Status": "created", "Error": "port is taken"}`:                                       "it could not be started: port is taken",
		`"State": {"Status": "running", "Health": {"Status": "unhealthy", "Log": [{"Output": "no\n"}]}}`: `it is unhealthy; its health check printed "no"`,
	} {
		containers, err := parseContainers("{" + state + "}\n")
		require.NoError(t, err)
		got := containers[0].problem()
		if containers[0].isReady() {
			got = ready
		} else if got == "" {
			got = waiting
		}
		assert.Equal(t, want, got, state)
	}
}

func TestSettingsCannotPassForFlagsOrOtherFiles(t *testing.T) {
	for _, settings := range []api.Compose{{}, {Files: []string{"a:b"}}, {Files: []string{"a"}, Services: []string{"--help"}}} {
		assert.True(t, api.HasCode(Check(settings), api.CodeInvalidInput), settings)
	}
	assert.NoError(t, Check(api.Compose{Files: []string{"my app/compose.yaml"}, Services: []string{"web"}}))
}

func FuzzGuestAnswers(f *testing.F) {
	f.Add(project, "FROM a AS b\nCOPY --from=c / /")
	f.Add(`{"Service": "db", "State": {"Status": "running", "Health": {"Status": "unhealthy", "Log": [{}]}}}`, "")
	f.Fuzz(func(t *testing.T, answer, dockerfile string) {
		images, _ := imagesOf([]byte(answer), func(string) string { return dockerfile })
		assert.LessOrEqual(t, len(images), maxImages)
		containers, _ := parseContainers(answer)
		for _, c := range containers {
			assert.False(t, c.isReady() && c.problem() != "")
		}
	})
}
