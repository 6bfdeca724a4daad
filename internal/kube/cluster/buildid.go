package cluster

import (
	"cmp"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api/v1alpha1"
)

// BuildIDOf returns the ID of the build that a template's object asks for. Nodes report the same ID for the build that they hold.
// It is a digest of the spec and of the build annotation, unless PinBuild has recorded another ID.
func BuildIDOf(t *v1alpha1.SandboxTemplate) string {
	return cmp.Or(pinnedBuildID(t), specDigest(t))
}

// pinnedBuildID returns the ID that PinBuild recorded. It returns "" if there is none, or if the spec has changed since.
func pinnedBuildID(t *v1alpha1.SandboxTemplate) string {
	if buildID, spec, _ := strings.Cut(t.Annotations[v1alpha1.AnnotationSealed], "/"); buildID != "" && spec == specDigest(t) {
		return buildID
	}
	return ""
}

func specDigest(t *v1alpha1.SandboxTemplate) string {
	return Digest(APITemplate(t.Spec), t.Annotations[v1alpha1.AnnotationBuild])[:16]
}

// PinBuild ties a template's current spec to a build that the spec cannot reproduce: a pulled template, or a build with arguments.
// The controller then copies that build between nodes, and does not try to rebuild it.
func PinBuild(t *v1alpha1.SandboxTemplate, buildID string) {
	metav1.SetMetaDataAnnotation(&t.ObjectMeta, v1alpha1.AnnotationSealed, buildID+"/"+specDigest(t))
}
