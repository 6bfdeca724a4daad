package cluster

import (
	"cmp"
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api/v1alpha1"
)

// EditionOf identifies the build that a template's object asks for.
func EditionOf(t *v1alpha1.SandboxTemplate) string {
	return cmp.Or(sealedAs(t), digestOf(t))
}

// sealedAs is empty unless Seal was called, and the object has not changed since.
func sealedAs(t *v1alpha1.SandboxTemplate) string {
	if edition, spec, _ := strings.Cut(t.Annotations[v1alpha1.AnnotationSealed], "/"); edition != "" && spec == digestOf(t) {
		return edition
	}
	return ""
}

func digestOf(t *v1alpha1.SandboxTemplate) string {
	return Digest(APITemplate(t.Spec), t.Annotations[v1alpha1.AnnotationBuild])[:16]
}

// Seal notes that a template's spec, as it now is, stands for an edition that it cannot make.
func Seal(t *v1alpha1.SandboxTemplate, edition string) {
	metav1.SetMetaDataAnnotation(&t.ObjectMeta, v1alpha1.AnnotationSealed, edition+"/"+digestOf(t))
}
