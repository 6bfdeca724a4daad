package cli

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestReadSpec(t *testing.T) {
	dir := t.TempDir()
	read := func(text string) (api.TemplateSpec, error) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, "spec"), []byte(text), 0o600))
		return readSpec(filepath.Join(dir, "spec"))
	}
	want := api.TemplateSpec{Image: filepath.Join(dir, "app.tar"), Init: []string{"echo a", "yes"}, Resources: api.Resources{CPU: "2"}}
	for _, text := range []string{
		"image: ./app.tar\ninit: [echo a, yes]\nresources: {cpu: 2}",
		"\ufeff{\r\n\t\"image\": \"./app.tar\", \"init\": [\"echo a\", \"yes\"], \"resources\": {\"cpu\": \"2\"}}",
		"apiVersion: mitos.run/v1alpha1\nkind: SandboxTemplate\nmetadata: {name: a}\nspec: {image: ./app.tar, init: [echo a, 'yes'], resources: {cpu: 2}}",
	} {
		spec, err := read(text)
		assert.NoError(t, err)
		assert.Equal(t, want, spec)
	}
	for text, mention := range map[string]string{
		"image: a\nimage: b": "image", "image: a\ninit: ls": "line 2", "image: [": "line 1", "image: a\n---\nimage: b": "document",
		"image: a\n...\n---\nimage: b": "document", "image: a\ninit:\n  - ! test -e x": "line 3", "": "empty",
	} {
		_, err := read(text)
		assert.ErrorContains(t, err, mention)
	}
}

func TestASpecMayBeInCamelCaseWithEscapes(t *testing.T) {
	spec, err := parseSpec([]byte(`{"image": "shell", "buildSteps": [{"run": "\ud83d\ude00 \\ud83d"}, {"env": {"mountPath": "x"}}], "volumes": [{"mountPath": "/a", "forkPolicy": "Fresh"}]}`))
	require.NoError(t, err)
	require.Equal(t, []api.BuildStep{{Run: `😀 \ud83d`}, {Env: map[string]string{"mountPath": "x"}}}, spec.BuildSteps)
	require.Equal(t, []api.Volume{{MountPath: "/a", ForkPolicy: api.ForkFresh}}, spec.Volumes)
}

func TestASpecsMistakesAreNamedWithTheirLines(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spec")
	const script = "init:\n  - |\n    echo “a\u00a0b”\n    \tindented\n"
	for text, mention := range map[string]string{
		"image:\u00a0shell\nstart: x":                              "line 1 has a no-break space (U+00A0)",
		script + "image: shell\nstart:\u00a0x":                     "line 6 has a no-break space",
		"image: shell\nbuild_steps:\n  - env: {A:\u00a0b}":         "line 3 has a no-break space",
		"image: shell\nresources:\n\u00a0\u00a0cpu: 2":             "line 3 has a no-break space",
		"image: shell\n\u200bstart: x":                             "line 2 has an invisible character (U+200B)",
		"image: shell\nbuild_steps:\n  - env: {A: “1”}":            "line 3 has a curly quote",
		script + "resources:\n  cpu: 2\n\tmemory: 1Gi":             "line 7 has a tab",
		"```yaml\nimage: shell\n```":                               "line 1 has a Markdown code fence",
		"Here it is:\n\n```json\n{\"image\": \"shell\"}\n```":      "line 3 has a Markdown code fence",
		"image: shell\nbuild_steps:\n  - env: {A: \"a\\0\"}":       "line 3 has a NUL character",
		"image: shell\nstart: a\x00":                               "line 2 has a NUL character",
		"{\n// a: b: c\n\"image\": \"shell\"\n\"start\": \"x\"\n}": "line 4",
		"image: shell\ninnit: [a]":                                 `line 2: there is no field "innit" here`,
		"image: [a]\ninit: ls\nresources: 2":                       "line 1: expected a single value, but found a list; line 2: expected a list, but found the value `ls`; line 3: expected a mapping",
		"services:\n  web: {image: nginx}":                         "--compose " + path,
		"{\n// note\n\"image\": \"a\", \"features\": {},\n}":       "--devcontainer " + path,
		"# note\nFROM shell\nRUN a: b":                             "-f " + path,
	} {
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := readSpec(path)
		require.Error(t, err, text)
		assert.Contains(t, api.AsError(err).Explain(), mention, text)
		assert.NotContains(t, err.Error(), "api.", text)
	}
}

func TestAJSONSpecMayHaveComments(t *testing.T) {
	spec, err := parseSpec([]byte("// first\n{\n\t\"image\": \"shell\", /* second */\n\t\"init\": [\"wget http://a\",],\n} // last"))
	require.NoError(t, err)
	require.Equal(t, api.TemplateSpec{Image: "shell", Init: []string{"wget http://a"}}, spec)
}
