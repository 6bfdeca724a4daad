// Package v1alpha1 holds the Kubernetes objects of mitos.run. `make generate` derives deploy/crds from it.
//
// +kubebuilder:object:generate=true
// +groupName=mitos.run
package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/schema"
)

// GroupVersion is the API group and version of every kind in this package.
var GroupVersion = schema.GroupVersion{Group: "mitos.run", Version: "v1alpha1"}

// AddToScheme registers the kinds.
func AddToScheme(scheme *runtime.Scheme) error {
	scheme.AddKnownTypes(GroupVersion,
		&SandboxTemplate{}, &SandboxTemplateList{}, &SandboxPool{}, &SandboxPoolList{}, &Sandbox{}, &SandboxList{},
		&SandboxClaim{}, &SandboxClaimList{}, &SandboxFork{}, &SandboxForkList{},
		&Workspace{}, &WorkspaceList{}, &WorkspaceRevision{}, &WorkspaceRevisionList{})
	metav1.AddToGroupVersion(scheme, GroupVersion)
	return nil
}

// Reference names an object of the same namespace.
type Reference struct {
	// +kubebuilder:validation:Pattern=`^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$`
	// +kubebuilder:validation:MaxLength=253
	Name string `json:"name"`
}

// ConditionReady is the only condition that these kinds have. When it is False, its reason is an error code of the API in
// CamelCase, such as NoCapacity, and its message holds the cause and the remedy.
const ConditionReady = "Ready"

// Observed holds the fields that the status of every kind has.
type Observed struct {
	// +listType=map
	// +listMapKey=type
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}
