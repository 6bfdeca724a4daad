package cluster

import (
	"k8s.io/apimachinery/pkg/util/intstr"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

func quantity(amount *intstr.IntOrString) api.Quantity {
	if amount == nil {
		return ""
	}
	return api.Quantity(amount.String())
}

func amount(q api.Quantity) *intstr.IntOrString {
	if q == "" {
		return nil
	}
	return new(intstr.FromString(string(q)))
}

// APIResources converts an object's.
func APIResources(r v1alpha1.Resources) api.Resources {
	return api.Resources{CPU: quantity(r.CPU), Memory: quantity(r.Memory), Disk: quantity(r.Disk)}
}

// ObjectResources converts a request's.
func ObjectResources(r api.Resources) v1alpha1.Resources {
	return v1alpha1.Resources{CPU: amount(r.CPU), Memory: amount(r.Memory), Disk: amount(r.Disk)}
}

// APITemplate converts an object's spec.
func APITemplate(s v1alpha1.SandboxTemplateSpec) api.TemplateSpec {
	spec := api.TemplateSpec{
		Image: s.Image, Dockerfile: s.Dockerfile, BuildArgs: s.BuildArgs, Target: s.Target, Context: s.Context, Init: s.Init, Start: s.Start, Ready: s.Ready,
		Resources: APIResources(s.Resources), Network: api.TemplateNetwork(s.Network), Isolation: api.Isolation(s.Isolation),
	}
	for _, step := range s.BuildSteps {
		spec.BuildSteps = append(spec.BuildSteps, api.BuildStep{Run: step.Run, Copy: (*api.CopyStep)(step.Copy), Env: step.Env, Workdir: step.Workdir, User: step.User})
	}
	for _, v := range s.Volumes {
		spec.Volumes = append(spec.Volumes, api.Volume{Name: v.Name, Size: quantity(v.Size), MountPath: v.MountPath, ForkPolicy: api.ForkPolicy(v.ForkPolicy)})
	}
	return spec
}

// ObjectTemplate converts a request's spec. It leaves out the build arguments, which are not kept.
func ObjectTemplate(s api.TemplateSpec) v1alpha1.SandboxTemplateSpec {
	spec := v1alpha1.SandboxTemplateSpec{
		Image: s.Image, Dockerfile: s.Dockerfile, Target: s.Target, Context: s.Context, Init: s.Init, Start: s.Start, Ready: s.Ready,
		Resources: ObjectResources(s.Resources), Network: v1alpha1.TemplateNetwork(s.Network), Isolation: string(s.Isolation),
	}
	for _, step := range s.BuildSteps {
		spec.BuildSteps = append(spec.BuildSteps, v1alpha1.BuildStep{Run: step.Run, Copy: (*v1alpha1.CopyStep)(step.Copy), Env: step.Env, Workdir: step.Workdir, User: step.User})
	}
	for _, v := range s.Volumes {
		spec.Volumes = append(spec.Volumes, v1alpha1.Volume{Name: v.Name, Size: amount(v.Size), MountPath: v.MountPath, ForkPolicy: string(v.ForkPolicy)})
	}
	return spec
}
