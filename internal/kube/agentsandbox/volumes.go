package agentsandbox

import (
	"cmp"
	"maps"
	"slices"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"

	"mitos.run/mitos/api/v1alpha1"
)

// takeVolumes turns each emptyDir and each volume claim template into a volume with its own disk.
// It supports only writable mounts of a whole volume.
func (p *plan) takeVolumes(mounts []corev1.VolumeMount, volumes []corev1.Volume, claims []agents.PersistentVolumeClaimTemplate) {
	sizes, paths := map[string]*resource.Quantity{}, map[string]string{}
	for _, volume := range volumes {
		paths[volume.Name] = podPath + ".volumes[" + volume.Name + "]"
		if empty := volume.EmptyDir; empty != nil && empty.Medium == corev1.StorageMediumDefault {
			sizes[volume.Name] = cmp.Or(empty.SizeLimit, new(resource.MustParse("8Gi")))
		}
	}
	for _, claim := range claims {
		paths[claim.Name], sizes[claim.Name] = "spec.volumeClaimTemplates["+claim.Name+"]", claim.Spec.Resources.Requests.Storage()
		delete(claim.Spec.Resources.Requests, corev1.ResourceStorage)
		takeIf(&claim.Spec.VolumeMode, corev1.PersistentVolumeFilesystem)
		claim.Spec.AccessModes = nil
		p.ignoreRest(paths[claim.Name]+".spec", &claim.Spec)
	}
	for _, mount := range mounts {
		if sizes[mount.Name] == nil || mount.ReadOnly || mount.SubPath+mount.SubPathExpr != "" {
			p.ignore("%s.volumeMounts[%s]", containerPath, mount.MountPath)
			continue
		}
		p.template.Volumes = append(p.template.Volumes, v1alpha1.Volume{Name: mount.Name, MountPath: mount.MountPath, Size: atLeast(*sizes[mount.Name], "16Mi")})
		delete(sizes, mount.Name)
		delete(paths, mount.Name)
	}
	p.ignored = append(p.ignored, slices.Sorted(maps.Values(paths))...)
}
