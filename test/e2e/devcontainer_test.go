package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCLIBuildFromADevcontainer(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.save("shop/readme", "the project")
	term.save("shop/.dockerignore", "readme")
	term.save("shop/.devcontainer/tool", "#!/bin/sh\necho tool $1")
	term.save("shop/.devcontainer/Dockerfile", "# escape=`\nFROM shell AS tools\nARG VERSION\nCOPY tool /opt/tool$VERSION\nUSER nobody\nCMD false\nFROM absent")
	build := func(settings string) outcome {
		term.save("shop/.devcontainer/devcontainer.json", "// Made by an editor\n{"+settings+"}")
		built := term.try("template", "build", "--name", "app", "--devcontainer", "shop/.devcontainer/devcontainer.json")
		require.Zero(t, built.code, built.stderr)
		return built
	}
	built := build(`"build": {"dockerfile": "Dockerfile", "target": "tools", "args": {"VERSION": "2"}}, "features": {"some/feature": {}},
		"containerEnv": {"PRICE": "$5 'each' \\ \"x\" ` + "`" + `"}, "remoteEnv": {"PATH": "${containerEnv:PATH}:/opt", "MODE": "${containerEnv:ABSENT:by default}"},
		"postCreateCommand": "tool2 $(cat readme) > readme",`)
	assert.Contains(t, built.stderr, "the field features is not honoured")
	assert.Equal(t, "/workspaces/shop nobody\ntool the\n$5 'each' \\ \"x\" `\nby default",
		term.mitos("run", "--template", "app", `echo $PWD $(id -un); cat readme; printf '%s\n' "$PRICE" "$MODE"`))

	build(`"image": "shell", "remoteUser": "nobody", "workspaceFolder": "/my src", "postCreateCommand": ["mv", "readme", "read me"]`)
	assert.Equal(t, "/my src nobody the project", term.mitos("run", "--template", "app", `echo $PWD $(stat -c %U 'read me') $(cat 'read me')`))
}
