package template

import (
	"fmt"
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
