package cli

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestAComposeProjectMustBeInsideItsFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.Mkdir("deploy", 0o755))
	file := filepath.Join("deploy", "compose.yaml")
	for _, service := range []string{"build: ..", "build: {context: ../web}", "volumes: [../data:/data]", "volumes: [{source: ../data}]", "env_file: [../.env]"} {
		require.NoError(t, os.WriteFile(file, []byte("services:\n  web:\n    command: ../run\n    "+service), 0o644))
		flags := buildFlags{name: "app", compose: []string{file}}
		_, err := flags.read(nil)
		require.True(t, api.HasCode(err, api.CodeInvalidInput), service)
		assert.Contains(t, api.AsError(err).Cause, "line 4: ..")

		build, err := flags.read([]string{"."})
		require.NoError(t, err)
		assert.Equal(t, []string{"/workspace/deploy/compose.yaml"}, build.request.Compose.Files)
		assert.Equal(t, map[string]string{projectNameVariable: "deploy"}, build.request.BuildSteps[2].Env)
	}
}

func TestAComposeProjectKeepsItsOwnName(t *testing.T) {
	for _, files := range []map[string]string{{"compose.yaml": "name: mine\nservices: {}"}, {"compose.yaml": "services: {}", ".env": "A=1\nCOMPOSE_PROJECT_NAME=mine"}} {
		t.Chdir(t.TempDir())
		for name, text := range files {
			require.NoError(t, os.WriteFile(name, []byte(text), 0o644))
		}
		build, err := buildFlags{name: "app", compose: []string{"compose.yaml"}, env: []string{"TAG=1"}}.read(nil)
		require.NoError(t, err)
		assert.Equal(t, map[string]string{"TAG": "1"}, build.request.BuildSteps[2].Env)
	}
}

func TestAStrayCharacterInAComposeFileIsNamed(t *testing.T) {
	t.Chdir(t.TempDir())
	for text, cause := range map[string]string{
		"services:\n  web:\n    image:\u00a0nginx":      "line 3 has a no-break space",
		"services:\n  web:\n\timage: nginx":             "line 3 has a tab",
		"```yaml\nservices: {web: {image: nginx}}\n```": "line 1 has a Markdown code fence",
		"": "it has no services",
	} {
		require.NoError(t, os.WriteFile("compose.yaml", []byte(text), 0o644))
		_, err := buildFlags{name: "app", compose: []string{"compose.yaml"}}.read(nil)
		require.Error(t, err, text)
		assert.Contains(t, api.AsError(err).Cause, cause)
	}
}
