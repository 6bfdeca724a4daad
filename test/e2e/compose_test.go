//go:build docker

package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

// composeExample is the folder of the example with a web service and PostgreSQL.
const composeExample = "../../examples/compose"

func TestDockerComposeStackForksInsideATransaction(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	require.NoError(t, n.bed.PushImages(t.Context(), n.registry.host))
	example := exec.CommandContext(t.Context(), filepath.Join(composeExample, "fork.sh"))
	example.Env = bed.Command(t.Context(), n.Home, "mitos").Env
	example.Env = append(example.Env, "PATH="+bed.Bin+":/usr/bin:/bin")
	example.Stderr = t.Output() // the build's progress
	output, err := example.Output()
	require.NoError(t, err, "%s", output)
	assert.Contains(t, string(output), "Child 2:\nwritten before the fork\nwritten by child 2\nChild 3:")
	assert.Contains(t, string(output), "The parent:\nwritten before the fork\n")

	parent := n.create(api.CreateRequest{Template: "notes"})
	const services = `docker inspect --format '{{.Name}} {{.State.Pid}} {{.State.StartedAt}} {{.RestartCount}} {{.State.Health.Status}}' notes-db-1 notes-web-1`
	before := parent.slowly(services)
	require.Equal(t, 2, strings.Count(before, " 0 healthy"), before)
	require.Equal(t, "committed", parent.sh("curl -sS -d committed localhost:8000"))
	psql := parent.start("exec docker exec -i notes-db-1 psql --quiet --tuples-only --no-align --host=127.0.0.1", true)
	require.NoError(t, parent.api().Process(psql).WriteStdin(t.Context(), strings.NewReader("BEGIN; INSERT INTO notes (note) VALUES ('open');\n"), false))
	parent.slowly(`until docker exec notes-db-1 psql -tc "SELECT state FROM pg_stat_activity WHERE backend_xid IS NOT NULL" | grep -q 'idle in transaction'; do :; done`)

	children := parent.fork(3)
	notes := func(b *testSandbox) string { return strings.ReplaceAll(b.sh("curl -sS localhost:8000"), "\n", ", ") }
	for i, ending := range []string{"INSERT INTO notes (note) VALUES ('first'); COMMIT;", "UPDATE notes SET note = 'second' WHERE note = 'open'; COMMIT;", "ROLLBACK;"} {
		require.Equal(t, "committed", notes(children[i]), "the transaction is still open in child %d", i)
		output, exit := children[i].finish(psql, ending+"\n")
		require.Zero(t, exit.ExitCode)
		require.Empty(t, output)
	}
	children[2].sh("curl -sS -d third localhost:8000")
	for i, want := range []string{"committed, open, first", "committed, second", "committed, third"} {
		assert.Equal(t, want, notes(children[i]))
		assert.Equal(t, before, children[i].slowly(services), "no service has restarted")
	}
	assert.Equal(t, "committed", notes(parent))
	parent.finish(psql, "COMMIT;\n")
	assert.Equal(t, "committed, open", notes(parent))
}

func TestDockerComposeNamesTheServiceThatFails(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	const talk = `image: busybox, command: [sh, -c, 'echo the last words of $$0; %s', %s]`
	service := func(name, then, more string) string {
		return fmt.Sprintf("  %s: {"+talk+"%s}\n", name, then, name, more)
	}
	unhealthy := service("sick", "exec sleep 9999", `, healthcheck: {test: 'echo no answer; false', interval: 1s, retries: 1, timeout: 5m}`)
	for _, c := range []struct{ services, name, cause string }{
		{unhealthy + service("fine", "exec sleep 9999", ""), "sick", `it is unhealthy; its health check printed "no answer"`},
		{unhealthy + service("blocked", "true", ", depends_on: {sick: {condition: service_healthy}}"), "sick", "it is unhealthy"},
		{service("crash", "exit 3", ""), "crash", "it exited with code 3"},
	}[:sized(3, 1)] {
		n.term.save("compose.yaml", "services:\n"+c.services)
		failed := n.term.try("template", "build", "--name", "app", "--compose", "compose.yaml")
		failed.requireFailure(t, api.CodeBuildFailed, "the Compose service "+c.name+" did not become healthy")
		assert.Contains(t, failed.stderr, "cause: "+c.cause)
		assert.Contains(t, failed.stderr, "the last words of "+c.name)
	}
	n.term.save("compose.yaml", "services: {app: {image: busybox, colour: red}}")
	n.term.try("template", "build", "--name", "app", "--compose", "compose.yaml").requireFailure(t, api.CodeBuildFailed, "colour")
	assert.NotContains(t, n.templateNames(), "app")
}

func TestDockerComposeTemplateNeedsNoRegistryOnceBuilt(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	n.term.save("My Shop/.dockerignore", "*\n")
	n.term.save("My Shop/.env", "FROM_FILE=file\n")
	n.term.save("My Shop/compose.yaml", `services:
  migrate: {image: busybox, command: [sh, -c, 'echo $FROM_FILE $FROM_FLAG > /site/page'], volumes: [./site:/site]}
  web: {image: busybox, pull_policy: always, command: [httpd, -f, -h, /site], volumes: [./site:/site], ports: ["80:80"]}
`)
	build := []string{"template", "build", "--name", "app", "--compose", "My Shop/compose.yaml", "--env", "FROM_FLAG=flag"}
	n.term.mitos(build...)
	assert.Equal(t, "file flag\nmyshop-web-1", n.runInTemplate("app", "curl -sS localhost/page; cd /; docker compose ps --format '{{.Name}}'"))
	assert.Contains(t, n.term.try(build...).stderr, "Nothing has changed")

	n.registry.stop()
	_, err := n.buildSpec("larger", api.TemplateSpec{Image: "app", Resources: api.Resources{Memory: "1Gi"}, Init: []string{"curl -sS localhost/page > /seen"}})
	require.NoError(t, err)
	assert.Equal(t, "file flag\nfile flag", n.runInTemplate("larger", "cat /seen; curl -sS localhost/page"), "a template inherits the stack, which is up before init")
}

func TestDockerDevcontainerWithAComposeFile(t *testing.T) {
	t.Parallel()
	n := newDockerNode(t)
	n.term.save("shop/readme", "the project")
	n.term.save("shop/.devcontainer/compose.yaml", `services:
  app: {image: busybox, volumes: ["../..:/workspaces"]}
  unwanted: {image: absent}
`)
	n.term.save("shop/.devcontainer/devcontainer.json", `{
		"dockerComposeFile": "compose.yaml", "service": "app", "runServices": ["app"], "overrideCommand": true,
		"workspaceFolder": "/workspaces/${localWorkspaceFolderBasename}", "remoteUser": "developer",
		"containerEnv": {"PRICE": "$5 'each'"}, "remoteEnv": {"LABEL": "only ${containerEnv:PRICE}"},
		"postCreateCommand": "echo $(id -un) $LABEL: $(cat readme) > made",
	}`)
	n.term.mitos("template", "build", "--name", "app", "--devcontainer", "shop/.devcontainer/devcontainer.json")
	assert.Equal(t, "developer only $5 'each': the project", n.runInTemplate("app", "cat made"))
}
