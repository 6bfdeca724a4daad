package agentsandbox

import (
	"fmt"
	"slices"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"

	"mitos.run/mitos/internal/kube/cluster"
)

// Upstream's clients give up on a claim when they see one of these reasons.
const (
	reasonEnv     = "EnvVarsInjectionRejected"
	reasonVolumes = "VolumeClaimTemplatesError"
)

// inject adds a claim's variables and volumes to a blueprint. If the template's policies forbid that, it returns the condition
// that says so.
func inject(blueprint *agents.SandboxBlueprint, claim extensions.SandboxClaimSpec, template extensions.SandboxTemplateSpec) *metav1.Condition {
	containers := blueprint.PodTemplate.Spec.Containers
	for _, v := range claim.Env {
		at := slices.IndexFunc(containers, func(c corev1.Container) bool { return v.ContainerName == "" || v.ContainerName == c.Name })
		if at < 0 {
			return new(cluster.NotReady(reasonEnv, fmt.Sprintf("The template has no container %q. Leave containerName out.", v.ContainerName)))
		}
		neededPolicy := put(&containers[at].Env, corev1.EnvVar{Name: v.Name, Value: v.Value}, func(v corev1.EnvVar) string { return v.Name }, string(template.EnvVarsInjectionPolicy))
		if neededPolicy != "" {
			return new(cluster.NotReady(reasonEnv, fmt.Sprintf("The template refuses the variable %q. Set its envVarsInjectionPolicy to %s.", v.Name, neededPolicy)))
		}
	}
	for _, v := range claim.VolumeClaimTemplates {
		neededPolicy := put(&blueprint.VolumeClaimTemplates, v, func(v agents.PersistentVolumeClaimTemplate) string { return v.Name }, string(template.VolumeClaimTemplatesPolicy))
		if neededPolicy != "" {
			return new(cluster.NotReady(reasonVolumes, fmt.Sprintf("The template refuses the volume %q. Set its volumeClaimTemplatesPolicy to %s.", v.Name, neededPolicy)))
		}
	}
	return nil
}

// put adds an item to a list, replacing any items of the same name. If policy forbids the change, put returns the policy that
// would allow it.
func put[T any](list *[]T, item T, name func(T) string, policy string) (neededPolicy string) {
	const adds, replaces = "Allowed", "Overrides"
	sameName := func(other T) bool { return name(other) == name(item) }
	if slices.ContainsFunc(*list, sameName) && policy != replaces {
		return replaces
	} else if policy != adds && policy != replaces {
		return adds
	}
	// Keep the replaced item's position, since later variables may refer to it.
	if at := slices.IndexFunc(*list, sameName); at >= 0 {
		*list = slices.Insert(slices.DeleteFunc(*list, sameName), at, item)
	} else {
		*list = append(*list, item)
	}
	return ""
}
