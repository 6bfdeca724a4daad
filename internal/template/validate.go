package template

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/compose"
	"mitos.run/mitos/internal/template/recipe"
)

// CheckName refuses a name that users may not give a template.
func CheckName(name string) error { return checkName(name, "") }

// checkName also allows the name of an image's default template if there is a build ID.
// Only a cluster sets a build ID, and a cluster builds a default template for each namespace.
func checkName(name, buildID string) error {
	if strings.HasPrefix(name, defaultPrefix) && buildID == "" {
		return api.Invalid("name", "names that begin with "+defaultPrefix+" are reserved for the default templates of images", "Choose another name.")
	}
	return api.CheckQualifiedName(name)
}

// The limits of a build's secrets and SSH keys, each of which counts as one secret.
const (
	maxSecrets     = 100
	maxSecretBytes = 1 << 20
)

func checkSecrets(request api.TemplateRequest) error {
	all, size := slices.Concat(slices.Collect(maps.Values(request.Secrets)), slices.Collect(maps.Values(request.SSHKeys))), 0
	for _, secret := range all {
		size += len(secret)
	}
	switch {
	case len(all) > 0 && request.Dockerfile == "":
		return api.Invalid("secrets", "only a Dockerfile's steps can use secrets and SSH keys", "Write the step in a Dockerfile, with RUN --mount=type=secret.")
	case len(all) > maxSecrets || size > maxSecretBytes:
		return api.Invalid("secrets", fmt.Sprintf("there are over %d, or they are over %d MiB together", maxSecrets, maxSecretBytes>>20),
			"Give fewer or smaller secrets. Other files belong in a build context.")
	}
	return nil
}

// findNUL names a field of a spec that holds a NUL byte, which no command, variable or path can hold. It returns "" if there is none.
func findNUL(spec api.TemplateSpec) string {
	fields := map[string]string{"image": spec.Image, "start": spec.Start, "ready": spec.Ready}
	for name, value := range spec.BuildArgs {
		fields[fmt.Sprintf("the build argument %.80q", name)] = name + value
	}
	for i, step := range spec.BuildSteps {
		copied := cmp.Or(step.Copy, &api.CopyStep{})
		fields[fmt.Sprintf("build_steps[%d]", i)] = step.Run + step.Workdir + step.User + copied.Src + copied.Dest
		for name, value := range step.Env {
			fields[fmt.Sprintf("the variable %.80q of build_steps[%d]", name, i)] = name + value
		}
	}
	for _, field := range slices.Sorted(maps.Keys(fields)) {
		if strings.ContainsRune(fields[field], 0) {
			return field
		}
	}
	return ""
}

func checkSpec(spec api.TemplateSpec) error {
	switch {
	case (spec.Image == "") == (spec.Dockerfile == ""):
		return api.Invalid("template", "it needs exactly one of an image and a Dockerfile", "Set image to python, dev, shell, an OCI reference or a file. Or give a Dockerfile.")
	case spec.Dockerfile != "" && len(spec.BuildSteps) > 0:
		return api.Invalid("template", "it has both a Dockerfile and build_steps", "Add the steps to the Dockerfile.")
	case spec.Dockerfile == "" && (len(spec.BuildArgs) > 0 || spec.Target != "" || len(spec.NamedContexts) > 0):
		return api.Invalid("template", "build_args, target and named_contexts apply only to a Dockerfile", "Remove them, or give a Dockerfile.")
	case len(spec.BuildSteps)+len(spec.Init) > recipe.MaxSteps:
		return api.Invalid("template", fmt.Sprintf("it has over %d steps", recipe.MaxSteps), "Combine some of the steps.")
	}
	if field := findNUL(spec); field != "" {
		return api.Invalid("template", field+" holds a NUL character (U+0000)", "Remove the character. Give binary data as a file.")
	}
	for name, source := range spec.NamedContexts {
		if !strings.HasPrefix(source, digestPrefix) && !strings.HasPrefix(source, api.ImageContextPrefix) || source == api.ImageContextPrefix {
			return api.Invalid("template", fmt.Sprintf("the named context %.80q is neither an upload nor an image", name),
				"Give the digest from POST /v1/contexts, or "+api.ImageContextPrefix+"IMAGE.")
		}
	}
	if spec.Compose != nil {
		if err := compose.Check(*spec.Compose); err != nil {
			return err
		}
	}
	for i, line := range spec.Init {
		if strings.TrimSpace(line) == "" || strings.ContainsRune(line, 0) {
			return api.Invalid("template", fmt.Sprintf("init[%d] is empty or holds a NUL byte", i), "Give each step as a shell line.")
		}
	}
	_, err := resolveShape(withDefaults(spec.Resources))
	return err
}
