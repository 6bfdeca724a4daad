package devcontainer

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// notesOn returns a sentence for each field of a devcontainer.json that a template cannot honour.
func notesOn(document map[string]any) (notes []string) {
	honoured := []string{
		"image", "build.dockerfile", "build.context", "build.target", "build.args", "dockerFile", "context",
		"dockerComposeFile", "service", "runServices", "workspaceFolder", "containerEnv", "remoteEnv", "containerUser", "remoteUser",
		"overrideCommand", "init", "privileged", "capAdd", "securityOpt", "hostRequirements.cpus", "hostRequirements.memory", "hostRequirements.storage",
		"onCreateCommand", "updateContentCommand", "postCreateCommand", "postStartCommand",
		// These ask nothing of a template. The build waits for every command, and the project's files belong to the user.
		"$schema", "name", "waitFor", "updateRemoteUserUID",
	}
	const forEditors, forPorts = "it is for an editor", "reach a sandbox's ports with `mitos sandbox port-forward`"
	reasons := map[string]string{
		"features":          "install the features' programs in a Dockerfile, or in postCreateCommand",
		"initializeCommand": "mitos runs no command of a project on this machine",
		"mounts":            "a sandbox cannot mount this machine's folders; give volumes with --spec",
		"workspaceMount":    "the project is copied to workspaceFolder",
		"runArgs":           "a sandbox is not started by docker run; give its size with --spec",
		"secrets":           "give secrets when you create a sandbox",
		"forwardPorts":      forPorts, "appPort": forPorts, "portsAttributes": forEditors, "otherPortsAttributes": forEditors,
		"customizations": forEditors, "postAttachCommand": forEditors, "shutdownAction": forEditors, "extensions": forEditors, "settings": forEditors,
		"userEnvProbe":         "commands do not read the shell's start-up files",
		"hostRequirements.gpu": "sandboxes have no GPU",
	}
	values := maps.Clone(document)
	for _, group := range []string{"build", "hostRequirements"} {
		if inner, isObject := document[group].(map[string]any); isObject {
			delete(values, group)
			for name, value := range inner {
				values[group+"."+name] = value
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(honoured, name) && !isEmpty(values[name]) {
			notes = append(notes, fmt.Sprintf("the field %.80s is not honoured: %s.", name, cmp.Or(reasons[name], "mitos has nothing like it")))
		}
	}
	return notes
}

func isEmpty(value any) bool {
	switch value := value.(type) {
	case map[string]any:
		return len(value) == 0
	case []any:
		return len(value) == 0
	}
	return value == nil || value == ""
}
