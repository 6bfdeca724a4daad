package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// SandboxPool keeps spare VMs running, so that a new sandbox does not have to wait for one to start.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:subresource:scale:specpath=.spec.replicas,statuspath=.status.ready
// +kubebuilder:resource:categories=mitos,shortName=sbp
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z0-9-]{1,63}$')",message="the name must be a DNS label of at most 63 characters"
// +kubebuilder:printcolumn:name=Ready,type=integer,JSONPath=`.status.ready`
// +kubebuilder:printcolumn:name=Desired,type=integer,JSONPath=`.status.desired`
// +kubebuilder:printcolumn:name=In-Use,type=integer,JSONPath=`.status.inUse`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type SandboxPool struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	Spec              SandboxPoolSpec `json:"spec"`
	// +optional
	Status SandboxPoolStatus `json:"status,omitzero"`
}

// SandboxPoolList is a list of SandboxPools.
//
// +kubebuilder:object:root=true
type SandboxPoolList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []SandboxPool `json:"items"`
}

// The modes of a pool, which say where its VMs run.
const (
	// ModeHusk gives each VM a pod in the pool's namespace.
	ModeHusk = "Husk"
	// ModeDirect runs VMs directly under the node's forkd, where neither the scheduler nor a ResourceQuota counts them.
	ModeDirect = "Direct"
)

// SandboxPoolSpec says which template a pool's spares come from, how many there are, and where they run.
//
// +kubebuilder:validation:XValidation:rule="has(self.templateRef) != has(self.template)",message="set exactly one of templateRef and template"
// +kubebuilder:validation:XValidation:rule="!has(self.replicas) || !has(self.autoscale)",message="set at most one of replicas and autoscale"
type SandboxPoolSpec struct {
	// TemplateRef names an existing SandboxTemplate.
	TemplateRef *Reference `json:"templateRef,omitempty"`
	// Template is an inline template. The controller creates a SandboxTemplate from it, with the pool's name and owned by the pool.
	Template *SandboxTemplateSpec `json:"template,omitempty"`
	// Resources override the template's resources.
	// +optional
	Resources Resources `json:"resources,omitzero"`

	// Replicas is the number of spares. If neither replicas nor autoscale is set, the pool keeps one spare.
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=1000
	Replicas  *int32     `json:"replicas,omitempty"`
	Autoscale *Autoscale `json:"autoscale,omitempty"`

	// Mode is Husk to run each VM in its own pod, or Direct to run VMs under the node's forkd, where no ResourceQuota counts them.
	// +kubebuilder:validation:Enum=Husk;Direct
	// +kubebuilder:default=Husk
	Mode string `json:"mode,omitempty"`
	// AllowEmulation lets the pool use nodes that have no KVM. Emulation isolates guests less well.
	AllowEmulation bool `json:"allowEmulation,omitempty"`
	// NodeSelector restricts the pool's sandboxes, and their forks, to nodes with these labels.
	NodeSelector map[string]string `json:"nodeSelector,omitempty"`
}

// Autoscale sets the number of spares to the number of sandboxes in use plus targetSpare, kept between minWarm and maxWarm.
//
// +kubebuilder:validation:XValidation:rule="self.minWarm <= self.maxWarm",message="minWarm must not be over maxWarm"
type Autoscale struct {
	// +optional
	// +kubebuilder:default=0
	// +kubebuilder:validation:Minimum=0
	MinWarm int32 `json:"minWarm"`
	// +kubebuilder:validation:Maximum=1000
	MaxWarm int32 `json:"maxWarm"`
	// +optional
	// +kubebuilder:default=1
	// +kubebuilder:validation:Minimum=0
	// +kubebuilder:validation:Maximum=1000
	TargetSpare int32 `json:"targetSpare"`
	// Cooldown is how long the pool must have too many spares before the surplus is removed. The default is 30s.
	// +kubebuilder:validation:Type=string
	// +kubebuilder:validation:Pattern=`^([0-9]{1,5}(ms|s|m|h)){1,4}$`
	Cooldown *metav1.Duration `json:"cooldown,omitempty"`
}

// SandboxPoolStatus counts a pool's VMs.
type SandboxPoolStatus struct {
	Observed `json:",inline"`
	// Ready is the number of spares that are ready.
	// +optional
	Ready int32 `json:"ready"`
	// Desired is the number of spares that the pool should have.
	// +optional
	Desired int32 `json:"desired"`
	// InUse is the number of the pool's sandboxes that are in use.
	// +optional
	InUse int32 `json:"inUse"`
}
