package cluster

import (
	"k8s.io/apimachinery/pkg/util/intstr"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

func apiQuantity(amount *intstr.IntOrString) api.Quantity {
	if amount == nil {
		return ""
	}
	return api.Quantity(amount.String())
}

func objectQuantity(q api.Quantity) *intstr.IntOrString {
	if q == "" {
		return nil
	}
	return new(intstr.FromString(string(q)))
}

// APIResources converts resources from their form in a Kubernetes object to their form in the /v1 API.
func APIResources(r v1alpha1.Resources) api.Resources {
	return api.Resources{CPU: apiQuantity(r.CPU), Memory: apiQuantity(r.Memory), Disk: apiQuantity(r.Disk)}
}

// ObjectResources is the inverse of APIResources.
func ObjectResources(r api.Resources) v1alpha1.Resources {
	return v1alpha1.Resources{CPU: objectQuantity(r.CPU), Memory: objectQuantity(r.Memory), Disk: objectQuantity(r.Disk)}
}

// APITemplate converts a template's spec from its form in a Kubernetes object to its form in the /v1 API.
func APITemplate(s v1alpha1.SandboxTemplateSpec) api.TemplateSpec {
	spec := api.TemplateSpec{
		Image: s.Image, Dockerfile: s.Dockerfile, BuildArgs: s.BuildArgs, Target: s.Target, Context: s.Context, NamedContexts: s.NamedContexts,
		WholeContext: s.WholeContext, Compose: (*api.Compose)(s.Compose), Init: s.Init, Start: s.Start, Ready: s.Ready,
		Resources: APIResources(s.Resources), Network: api.TemplateNetwork(s.Network), Isolation: api.Isolation(s.Isolation),
	}
	for _, step := range s.BuildSteps {
		spec.BuildSteps = append(spec.BuildSteps, api.BuildStep{Run: step.Run, Copy: (*api.CopyStep)(step.Copy), Env: step.Env, Workdir: step.Workdir, User: step.User})
	}
	for _, v := range s.Volumes {
		spec.Volumes = append(spec.Volumes, api.Volume{Name: v.Name, Size: apiQuantity(v.Size), MountPath: v.MountPath, ForkPolicy: api.ForkPolicy(v.ForkPolicy)})
	}
	return spec
}

// ObjectTemplate is the inverse of APITemplate, except that it drops the build arguments, which are never stored.
func ObjectTemplate(s api.TemplateSpec) v1alpha1.SandboxTemplateSpec {
	spec := v1alpha1.SandboxTemplateSpec{
		Image: s.Image, Dockerfile: s.Dockerfile, Target: s.Target, Context: s.Context, NamedContexts: s.NamedContexts,
		WholeContext: s.WholeContext, Compose: (*v1alpha1.Compose)(s.Compose), Init: s.Init, Start: s.Start, Ready: s.Ready,
		Resources: ObjectResources(s.Resources), Network: v1alpha1.TemplateNetwork(s.Network), Isolation: string(s.Isolation),
	}
	for _, step := range s.BuildSteps {
		spec.BuildSteps = append(spec.BuildSteps, v1alpha1.BuildStep{Run: step.Run, Copy: (*v1alpha1.CopyStep)(step.Copy), Env: step.Env, Workdir: step.Workdir, User: step.User})
	}
	for _, v := range s.Volumes {
		spec.Volumes = append(spec.Volumes, v1alpha1.Volume{Name: v.Name, Size: objectQuantity(v.Size), MountPath: v.MountPath, ForkPolicy: string(v.ForkPolicy)})
	}
	return spec
}
