//go:build dist

package dist

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCompletions(t *testing.T) {
	t.Parallel()
	u := newUser(t, bed.Bin)
	// Every shell's completion script runs this command. The output's last line is a directive for the shell, not a completion.
	complete := func(line string) []string {
		lines := strings.Split(u.run(append([]string{"mitos", "__complete"}, strings.Split(line, " ")...)...), "\n")
		return lines[:len(lines)-1]
	}
	require.Empty(t, complete("sandbox fork "))
	require.Equal(t, "stopped\n", failureOutput(t, u.command("mitos", "daemon", "status")))

	id := u.run("mitos", "sandbox", "create", "--image", "shell", "--name", "box")
	checkpoint := u.run("mitos", "sandbox", "checkpoint", id)
	u.run("mitos", "pool", "create", "warm", "--image", "shell", "--replicas", "0")
	u.run("sh", "-c", "echo FROM shell > Dockerfile && mitos template build --name app --dockerfile Dockerfile")
	u.run("mitos", "ws", "create", "notes")
	revision := u.run("mitos", "ws", "import", "notes", ".")
	for line, want := range map[string][]string{
		"sandbox exec ":          {id, "box"},
		"sandbox exec box ":      {},
		"sandbox fork bo":        {"box"},
		"sandbox fork box ":      {},
		"sandbox terminate box ": {id},
		"sandbox rollback box ":  {checkpoint},
		"pool scale w":           {"warm"},
		"pool create w":          {},
		"run --pool w":           {"warm"},
		"run --template a":       {"app"},
		"template rm a":          {"app"},
		"ws bind box ":           {"notes"},
		"ws revert notes ":       {"head", revision},
		"auth keys revoke ":      {},
		"pool ls -o ":            {"table", "json"},
	} {
		assert.ElementsMatch(t, want, complete(line), line)
	}
}
