package devcontainer

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// read reads a devcontainer.json that has this path in a project named shop.
func read(t *testing.T, name, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "shop", name)
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o644))
	return Read(path, "")
}

func TestTheProjectIsFoundFromEachPlaceOfTheFile(t *testing.T) {
	for _, name := range []string{".devcontainer.json", ".devcontainer/devcontainer.json", ".devcontainer/python/devcontainer.json"} {
		config, err := read(t, name, "\ufeff// comment\r\n{\"image\": \"node\", /* more */}\r\n// last line")
		require.NoError(t, err)
		assert.Equal(t, "shop", filepath.Base(config.Project))
		assert.Equal(t, "/workspaces/shop", config.WorkspaceFolder)
		assert.Empty(t, config.Notes)
	}
}

func TestEachFieldThatIsNotHonouredIsNamed(t *testing.T) {
	config, err := read(t, ".devcontainer.json", `{"name": "x", "build": {"dockerfile": "Dockerfile", "options": ["--ssh"]}, "features": {"a": {}},
		"mounts": [], "hostRequirements": {"cpus": 2, "memory": "4gb", "gpu": true}, "postCreateCommands": "typo"}`)
	require.NoError(t, err)
	require.Len(t, config.Notes, 4)
	for i, field := range []string{"build.options", "features", "hostRequirements.gpu", "postCreateCommands"} {
		assert.Contains(t, config.Notes[i], "the field "+field+" is not honoured")
	}
	assert.Equal(t, api.Resources{CPU: "2", Memory: "4Gi"}, config.Resources())
}

func TestBadFilesAreRefusedWithTheirCause(t *testing.T) {
	for text, cause := range map[string]string{
		"":                                     "line 2",
		"{\n\"image\": node}":                  "line 2",
		"{\n\"image\":\u00a0\"a\"}":            "line 2 has a no-break space",
		`[]`:                                   "not a JSON object",
		`{}`:                                   "none of image",
		`{"image": "a", "containerEnv": [1]}`:  "the field containerEnv",
		`{"image": "a", "onCreateCommand": 1}`: "the field onCreateCommand",
		`{"dockerComposeFile": "a.yaml"}`:      "no service",
		`{"image": "a\nRUN b"}`:                "the field image",
		`{"image": "a", "containerEnv": {"A": "1\nRUN b"}}`: "the field containerEnv",
	} {
		config, err := read(t, ".devcontainer.json", text)
		if err == nil {
			_, err = config.ImageSpec("")
		}
		require.True(t, api.HasCode(err, api.CodeInvalidInput), text)
		assert.Contains(t, api.AsError(err).Cause, cause, text)
	}
}

func TestCommandsRunInOrderWithTheirVariables(t *testing.T) {
	t.Setenv("GIVEN", "here")
	config, err := read(t, ".devcontainer.json", `{"image": "a", "workspaceFolder": "/src/${localWorkspaceFolderBasename}",
		"postStartCommand": "echo ${localEnv:GIVEN} ${localEnv:ABSENT_VARIABLE:default} ${UNSET:-shell}",
		"postCreateCommand": {"b": ["echo", "it's $HOME"], "a": "echo ${containerWorkspaceFolder}"}, "onCreateCommand": "echo first", "updateContentCommand": ""}`)
	require.NoError(t, err)
	var output string
	for _, line := range config.lifecycle() {
		printed, err := exec.Command("sh", "-c", line).Output()
		require.NoError(t, err)
		output += string(printed)
	}
	assert.Equal(t, "first\n/src/shop\nit's $HOME\nhere default shell\n", output)
}
