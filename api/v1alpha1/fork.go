package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// SandboxFork forks a running sandbox. Its children are Sandboxes named NAME-0, NAME-1 and so on, all copied at the same instant.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=mitos,shortName=sbf
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z0-9-]{1,59}$')",message="the name must be a DNS label of at most 59 characters"
// +kubebuilder:printcolumn:name=Source,type=string,JSONPath=`.spec.sourceRef.name`
// +kubebuilder:printcolumn:name=Replicas,type=integer,JSONPath=`.spec.replicas`
// +kubebuilder:printcolumn:name=Ready,type=integer,JSONPath=`.status.ready`
// +kubebuilder:printcolumn:name=Pause,type=string,JSONPath=`.status.pause`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type SandboxFork struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	Spec              SandboxForkSpec `json:"spec"`
	// +optional
	Status SandboxForkStatus `json:"status,omitzero"`
}

// SandboxForkList is a list of SandboxForks.
//
// +kubebuilder:object:root=true
type SandboxForkList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []SandboxFork `json:"items"`
}

// SandboxForkSpec asks for live copies of a sandbox.
//
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a fork's spec cannot change; create another"
type SandboxForkSpec struct {
	// SourceRef names the SandboxClaim or Sandbox to fork.
	SourceRef Reference `json:"sourceRef"`
	// Replicas is the number of children.
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=256
	Replicas int32 `json:"replicas,omitempty"`
	// AllowSecretInheritance gives the children the source's secrets.
	AllowSecretInheritance bool `json:"allowSecretInheritance,omitempty"`
}

// SandboxForkStatus lists the children.
type SandboxForkStatus struct {
	Observed `json:",inline"`
	// Sandboxes names the children. They are created once, and a child that ends is not replaced.
	Sandboxes []string `json:"sandboxes,omitempty"`
	// Ready is the number of children that are running.
	// +optional
	Ready int32 `json:"ready"`
	// Pause is how long the source's workload was frozen for the fork.
	Pause *metav1.Duration `json:"pause,omitempty"`
}
