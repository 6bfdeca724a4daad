package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// Workspace is a set of versioned files that outlives any sandbox.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=mitos,shortName=ws
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z0-9-]{1,63}$')",message="the name must be a DNS label of at most 63 characters"
// +kubebuilder:printcolumn:name=Head,type=string,JSONPath=`.status.head`
// +kubebuilder:printcolumn:name=Revisions,type=integer,JSONPath=`.status.revisions`
// +kubebuilder:printcolumn:name=Nodes,type=string,JSONPath=`.status.nodes`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type Workspace struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	// +optional
	Spec WorkspaceSpec `json:"spec,omitzero"`
	// +optional
	Status WorkspaceStatus `json:"status,omitzero"`
}

// WorkspaceList is a list of Workspaces.
//
// +kubebuilder:object:root=true
type WorkspaceList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []Workspace `json:"items"`
}

// WorkspaceSpec has no fields: what a workspace holds comes from commits.
type WorkspaceSpec struct{}

// WorkspaceStatus says what a workspace's head is, and where its files are.
type WorkspaceStatus struct {
	Observed `json:",inline"`
	Head     string `json:"head,omitempty"`
	// +optional
	Revisions int32 `json:"revisions"`
	// Identity is a copy of the annotation mitos.run/identity, kept here because `kubectl replace` may drop the annotation.
	Identity string `json:"identity,omitempty"`
	// Resumable is true if the head has a snapshot, from which a new sandbox can resume.
	Resumable bool `json:"resumable,omitempty"`
	// Nodes lists the nodes that hold all of the workspace's revisions.
	Nodes []string `json:"nodes,omitempty"`
}

// WorkspaceRevision describes a workspace's files at one time. The controller makes it, and its Workspace owns it.
//
// +kubebuilder:object:root=true
// +kubebuilder:resource:categories=mitos,shortName=wsr
// +kubebuilder:selectablefield:JSONPath=`.spec.workspaceRef.name`
// +kubebuilder:printcolumn:name=Workspace,type=string,JSONPath=`.spec.workspaceRef.name`
// +kubebuilder:printcolumn:name=Parent,type=string,JSONPath=`.spec.parent`
// +kubebuilder:printcolumn:name=Lineage,type=string,JSONPath=`.spec.lineage`
// +kubebuilder:printcolumn:name=Files,type=integer,JSONPath=`.spec.files`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.spec.committedAt`
type WorkspaceRevision struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	Spec              WorkspaceRevisionSpec `json:"spec"`
}

// WorkspaceRevisionList is a list of WorkspaceRevisions.
//
// +kubebuilder:object:root=true
type WorkspaceRevisionList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []WorkspaceRevision `json:"items"`
}

// WorkspaceRevisionSpec describes one commit.
//
// +kubebuilder:validation:XValidation:rule="self == oldSelf",message="a revision cannot change"
type WorkspaceRevisionSpec struct {
	WorkspaceRef Reference `json:"workspaceRef"`
	Parent       string    `json:"parent,omitempty"`
	// Lineage is root, fromClaim:SANDBOX or fromWorkspaceRevision:REVISION.
	Lineage     string      `json:"lineage"`
	Message     string      `json:"message,omitempty"`
	Files       int64       `json:"files"`
	SizeBytes   int64       `json:"sizeBytes"`
	CommittedAt metav1.Time `json:"committedAt"`
}
