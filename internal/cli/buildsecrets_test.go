package cli

import (
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestSecretFlags(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("HOME", ".")
	t.Setenv("BOTH", "variable")
	for _, name := range []string{"BOTH", "file"} {
		require.NoError(t, os.WriteFile(name, []byte("file\xff\n"), 0o600))
	}
	for flag, want := range map[string]string{
		"id=a,src=file": "file\xff\n", "source=~/file,id=a": "file\xff\n", "id=file": "file\xff\n", "type=file,id=BOTH": "file\xff\n",
		"id=BOTH": "variable", "id=a,env=BOTH": "variable", "type=env,id=a,src=BOTH": "variable",
	} {
		_, value, err := readBuildSecret(flag)
		assert.NoError(t, err, flag)
		assert.Equal(t, want, string(value), flag)
	}
	for _, flag := range []string{"hunter2", "a=hunter2", "id=a,value=hunter2", "id=a,src=hunter2", "id=a,env=hunter2", "src=file", `id=a,"hunter2`, ""} {
		err := buildFlags{secrets: []string{flag}}.readSecrets(&api.TemplateRequest{})
		require.True(t, api.HasCode(err, api.CodeInvalidInput), flag)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	var request api.TemplateRequest
	require.ErrorContains(t, buildFlags{sshKeys: []string{"default"}}.readSecrets(&request), "SSH agent")
	require.NoError(t, buildFlags{secrets: []string{"id=BOTH"}}.readSecrets(&request))
	assert.Contains(t, fmt.Sprintf("%+v", request), "BOTH:"+api.Redacted)
}
