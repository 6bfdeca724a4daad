package agentsandbox

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/intstr"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

const (
	podPath       = "spec.podTemplate.spec"
	containerPath = podPath + ".containers[0]"
	// lateVariableNote follows the name of an ignored variable that is set only after the snapshot, when the container's process
	// already runs.
	lateVariableNote = " (commands see it, but not the container's own process)"
)

// plan is an upstream blueprint, which is mostly a pod spec, translated into a mitos template and sandbox settings.
type plan struct {
	template     v1alpha1.SandboxTemplateSpec
	nodeSelector map[string]string
	settings     v1alpha1.Settings
	// ignored names the fields that have no effect.
	ignored []string
}

// take returns a field's value and clears the field. The translation takes each field that it supports, so whatever is still set
// at the end was ignored. That also covers fields that later releases of upstream add.
func take[T any](field *T) (value T) {
	value, *field = *field, value
	return value
}

// takeIf clears a field if its value only asks for what a VM does anyway.
func takeIf[T comparable](field **T, usual T) {
	if *field != nil && **field == usual {
		*field = nil
	}
}

// planOf translates a blueprint. Only the first container is run, and allow is its allowlist.
func planOf(blueprint agents.SandboxBlueprint, allow []string) (p plan, err error) {
	rest := blueprint.DeepCopy()
	pod, metadata := take(&rest.PodTemplate.Spec), take(&rest.PodTemplate.ObjectMeta)
	if len(pod.Containers) == 0 {
		return p, api.Invalid("podTemplate", "it has no container", "Add a container to it.")
	}
	container := pod.Containers[0]
	for i := range take(&pod.Containers)[1:] {
		p.ignore("%s.containers[%d]", podPath, i+1)
	}
	variables := p.takeEnv(&container)
	if p.template.Dockerfile, err = p.takeProcess(&pod, &container, variables); err != nil {
		return p, err
	}
	p.takeResources(&container.Resources)
	p.takeVolumes(take(&container.VolumeMounts), take(&pod.Volumes), take(&rest.VolumeClaimTemplates))
	for _, secret := range take(&pod.ImagePullSecrets) {
		p.template.ImagePullSecrets = append(p.template.ImagePullSecrets, v1alpha1.Reference{Name: secret.Name})
	}
	// The container starts during the build, so the build gets the allowlist too. It must not be nil, which would allow every
	// public address.
	p.template.Network.BuildAllow, p.settings.Network = append([]string{}, allow...), &v1alpha1.Network{Allow: append([]string{}, allow...)}
	p.nodeSelector = take(&pod.NodeSelector)
	if take(&rest.FailedPodPolicy) == agents.FailedPodPolicyRecreate {
		p.settings.OnLoss = v1alpha1.OnLossRepend
	}

	delete(metadata.Annotations, annotationAllow)
	takeIf(&rest.Service, false)
	takeIf(&pod.AutomountServiceAccountToken, false)
	takeIf(&pod.EnableServiceLinks, false)
	container.Name = ""
	if container.ImagePullPolicy == corev1.PullIfNotPresent {
		container.ImagePullPolicy = ""
	}
	if pod.RestartPolicy == corev1.RestartPolicyNever {
		pod.RestartPolicy = ""
	}
	p.ignoreRest(containerPath, &container)
	p.ignoreRest(podPath, &pod)
	p.ignoreRest("spec.podTemplate.metadata", &metadata)
	p.ignoreRest("spec", rest)
	return p, nil
}

func (p *plan) ignore(format string, values ...any) {
	p.ignored = append(p.ignored, fmt.Sprintf(format, values...))
}

// ignoreRest names each field of a struct that is still set.
func (p *plan) ignoreRest(path string, rest any) {
	fields, _ := runtime.DefaultUnstructuredConverter.ToUnstructured(rest) // any pointer to an API type converts
	p.ignoreFields(path, fields)
}

func (p *plan) ignoreFields(path string, fields map[string]any) {
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		if inner, nested := fields[name].(map[string]any); nested {
			p.ignoreFields(path+"."+name, inner)
		} else if fields[name] != nil && fields[name] != "" {
			p.ignore("%s.%s", path, name)
		}
	}
}

var secretName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,127}$`)

// takeEnv translates a container's variables, and returns those that have a literal value. If two have the same name, the later one wins.
func (p *plan) takeEnv(container *corev1.Container) map[string]string {
	values, secrets := map[string]string{}, map[string]*corev1.SecretKeySelector{}
	for _, v := range take(&container.Env) {
		value := expand(v.Value, values)
		delete(values, v.Name)
		delete(secrets, v.Name)
		switch {
		case v.ValueFrom == nil:
			values[v.Name] = value
		case v.ValueFrom.SecretKeyRef != nil && secretName.MatchString(v.Name):
			secrets[v.Name] = v.ValueFrom.SecretKeyRef
		default:
			p.ignore("%s.env[%s]", containerPath, v.Name)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		p.settings.Env = append(p.settings.Env, v1alpha1.Variable{Name: name, Value: values[name]})
	}
	for _, name := range slices.Sorted(maps.Keys(secrets)) {
		from := secrets[name]
		p.settings.Secrets = append(p.settings.Secrets, v1alpha1.Secret{Name: name, SecretRef: v1alpha1.KeyReference{Reference: v1alpha1.Reference{Name: from.Name}, Key: from.Key}})
		p.ignore("%s.env[%s]%s", containerPath, name, lateVariableNote)
		if from.Optional != nil && *from.Optional {
			p.ignore("%s.env[%s].valueFrom.secretKeyRef.optional", containerPath, name)
		}
	}
	return values
}

var reference = regexp.MustCompile(`\$\$|\$\([^)]*\)`)

// expand replaces $(NAME) as the kubelet does: a reference to an unknown variable is left as it is, and $$ becomes $.
func expand(text string, values map[string]string) string {
	return reference.ReplaceAllStringFunc(text, func(match string) string {
		if match == "$$" {
			return "$"
		} else if value, known := values[match[2:len(match)-1]]; known {
			return value
		}
		return match
	})
}

// takeResources uses the container's limits as the guest's size. A request is only a minimum, so it is used only if there is no
// limit and it exceeds the default size.
func (p *plan) takeResources(given *corev1.ResourceRequirements) {
	size := func(name corev1.ResourceName, least, usual string) *intstr.IntOrString {
		amount, limited := given.Limits[name]
		if !limited {
			amount = given.Requests[name]
		}
		delete(given.Limits, name)
		delete(given.Requests, name)
		if !limited && amount.Cmp(resource.MustParse(usual)) <= 0 {
			return nil
		}
		return atLeast(amount, least)
	}
	p.template.Resources = v1alpha1.Resources{
		CPU: size(corev1.ResourceCPU, "1", "1"), Memory: size(corev1.ResourceMemory, "128Mi", "512Mi"), Disk: size(corev1.ResourceEphemeralStorage, "32Mi", "8Gi"),
	}
}

// atLeast returns the larger of two quantities as a plain number, since Kubernetes has notations that the mitos API does not accept.
func atLeast(amount resource.Quantity, least string) *intstr.IntOrString {
	minimum := resource.MustParse(least)
	return new(intstr.FromString(fmt.Sprint(max(amount.Value(), minimum.Value()))))
}
