package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Sandbox is one microVM.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=mitos,shortName=sb
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z0-9-]{1,63}$')",message="the name must be a DNS label of at most 63 characters"
// +kubebuilder:printcolumn:name=Phase,type=string,JSONPath=`.status.phase`
// +kubebuilder:printcolumn:name=Node,type=string,JSONPath=`.status.node`
// +kubebuilder:printcolumn:name=Pool,type=string,JSONPath=`.spec.source.poolRef.name`
// +kubebuilder:printcolumn:name=Parent,type=string,JSONPath=`.status.parent`
// +kubebuilder:printcolumn:name=Isolation,type=string,JSONPath=`.status.isolation`,priority=1
// +kubebuilder:printcolumn:name=Husk,type=string,JSONPath=`.status.husk`,priority=1
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type Sandbox struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	Spec              SandboxSpec `json:"spec"`
	// +optional
	Status SandboxStatus `json:"status,omitzero"`
}

// SandboxList is a list of Sandboxes.
//
// +kubebuilder:object:root=true
type SandboxList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Sandbox `json:"items"`
}

// SandboxSpec says what a sandbox is created from. It cannot be edited: make later changes through the mitos API.
//
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a sandbox's spec cannot change; create another"
// +kubebuilder:validation:XValidation:rule="!has(self.replicas) || has(self.source.fromSandbox)",message="replicas applies only to source.fromSandbox"
// +kubebuilder:validation:XValidation:rule="!has(self.source.fromSandbox) || !(has(self.env) || has(self.secrets) || has(self.workspaceRef) || has(self.outputs) || has(self.network) || has(self.idleTimeoutSeconds))",message="a fork has its parent's env, secrets, workspace, outputs, network and idle timeout"
// +kubebuilder:validation:XValidation:rule="!has(self.onLoss) || self.onLoss != 'Repend' || has(self.source.poolRef)",message="onLoss: Repend needs source.poolRef"
type SandboxSpec struct {
	Source Source `json:"source"`
	// Replicas is the number of forks to take at the same instant, counting this sandbox. The others are named NAME-1, NAME-2 and
	// so on, and this sandbox owns them.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=256
	Replicas *int32 `json:"replicas,omitempty"`
	// AllowSecretInheritance gives the new sandbox the secrets of the sandbox or checkpoint that it is created from.
	AllowSecretInheritance bool `json:"allowSecretInheritance,omitempty"`
	Settings               `json:",inline"`
}

// Source says what a sandbox is created from. Set exactly one field.
//
// +kubebuilder:validation:MinProperties=1
// +kubebuilder:validation:MaxProperties=1
type Source struct {
	PoolRef     *Reference `json:"poolRef,omitempty"`
	TemplateRef *Reference `json:"templateRef,omitempty"`
	// FromSandbox names a running sandbox to fork.
	FromSandbox *Reference `json:"fromSandbox,omitempty"`
	// FromCheckpoint names a checkpoint to restore. Give the checkpoint's ID as the name.
	FromCheckpoint *Reference `json:"fromCheckpoint,omitempty"`
}

// OnLossRepend is the value of onLoss that gives a lost sandbox a new VM.
const OnLossRepend = "Repend"

// Settings are what a sandbox gets when it is claimed.
type Settings struct {
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=1024
	Env []Variable `json:"env,omitempty"`
	// +listType=map
	// +listMapKey=name
	// +kubebuilder:validation:MaxItems=64
	Secrets []Secret `json:"secrets,omitempty"`
	// WorkspaceRef names a Workspace whose files fill /workspace. Changes there are committed when the sandbox ends.
	WorkspaceRef *Reference `json:"workspaceRef,omitempty"`
	// Outputs say what the workspace's commits include, and where they are pushed.
	// +kubebuilder:validation:MaxItems=256
	Outputs []Output `json:"outputs,omitempty"`
	// Network adds rules to the template's allowlist.
	Network *Network `json:"network,omitempty"`

	// TTLSeconds terminates the sandbox this many seconds after it became ready.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=31536000
	TTLSeconds int64 `json:"ttlSeconds,omitempty"`
	// IdleTimeoutSeconds applies onIdle once no request has used the sandbox for this many seconds.
	// +kubebuilder:validation:Minimum=1
	// +kubebuilder:validation:Maximum=31536000
	IdleTimeoutSeconds int64 `json:"idleTimeoutSeconds,omitempty"`
	// OnIdle is what happens to an idle sandbox. The default is pause.
	// +kubebuilder:validation:Enum=pause;terminate
	OnIdle string `json:"onIdle,omitempty"`
	// TTLSecondsAfterFinished deletes the object this many seconds after its VM has ended. A lost sandbox is kept for at least ten minutes.
	// +kubebuilder:validation:Minimum=0
	TTLSecondsAfterFinished *int32 `json:"ttlSecondsAfterFinished,omitempty"`
	// OnLoss is what happens when the VM is lost. With Fail, the default, the sandbox stays Lost. With Repend, it gets a new VM
	// from the pool, with the files of the workspace's head. The lost VM's workspace is committed first, unless its node is lost too.
	// +kubebuilder:validation:Enum=Fail;Repend
	OnLoss string `json:"onLoss,omitempty"`
}

// Variable is an environment variable.
type Variable struct {
	Name  string `json:"name"`
	Value string `json:"value,omitempty"`
}

// Secret is an environment variable whose value is read from a Kubernetes Secret when the sandbox is claimed.
type Secret struct {
	// +kubebuilder:validation:Pattern=`^[A-Za-z_][A-Za-z0-9_]{0,127}$`
	Name      string       `json:"name"`
	SecretRef KeyReference `json:"secretRef"`
	// Hosts, if set, keeps the value out of the guest. The egress proxy puts it into the headers of HTTPS requests to these hosts.
	Hosts []string `json:"hosts,omitempty"`
}

// KeyReference names one value of a Secret.
type KeyReference struct {
	Reference `json:",inline"`
	Key       string `json:"key"`
}

// Network is an allowlist.
type Network struct {
	Allow []string `json:"allow"`
}

// Output limits a commit to a path, records the commit's diff, or pushes the commit to git.
//
// +kubebuilder:validation:MinProperties=1
type Output struct {
	Path string     `json:"path,omitempty"`
	Diff bool       `json:"diff,omitempty"`
	Git  *GitOutput `json:"git,omitempty"`
}

// GitOutput pushes a revision's files as a git commit. The node does the push, not the guest.
type GitOutput struct {
	// +kubebuilder:validation:Pattern=`^https?://`
	Remote string `json:"remote"`
	// Branch may contain {sandbox}, {workspace} and {revision}. The default is mitos/{sandbox}.
	Branch string `json:"branch,omitempty"`
	// Base is the branch to start from if the branch does not exist yet.
	Base        string        `json:"base,omitempty"`
	Username    string        `json:"username,omitempty"`
	PasswordRef *KeyReference `json:"passwordRef,omitempty"`
}

// The phases that a Sandbox object can have in addition to the phases of the /v1 API.
const (
	PhasePending    = "Pending"
	PhaseTerminated = "Terminated"
)

// SandboxStatus says where a sandbox runs, and what state it is in.
type SandboxStatus struct {
	Observed `json:",inline"`
	// Phase is Pending, Ready, Paused, Lost or Terminated.
	Phase string `json:"phase,omitempty"`
	// ID is the sandbox's ID in the mitos API.
	ID   string `json:"id,omitempty"`
	Node string `json:"node,omitempty"`
	// Husk names the pod that the VM runs in.
	Husk      string `json:"husk,omitempty"`
	Isolation string `json:"isolation,omitempty"`
	// Parent names the sandbox that this sandbox was forked from.
	Parent string `json:"parent,omitempty"`
	// MovedBytes is the compressed bytes that the node fetched, if this is a fork of a sandbox on another node.
	MovedBytes int64 `json:"movedBytes,omitempty"`
	// Revision is the workspace revision that the sandbox's next commit builds on.
	Revision string `json:"revision,omitempty"`
	// Repends counts the VMs that were lost and replaced.
	Repends    int32        `json:"repends,omitempty"`
	ExpiresAt  *metav1.Time `json:"expiresAt,omitempty"`
	FinishedAt *metav1.Time `json:"finishedAt,omitempty"`
}
