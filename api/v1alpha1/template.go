package v1alpha1

import (
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
)

// SandboxTemplate describes the snapshot that sandboxes start from. It is built once, on one node, and copied to the nodes that need it.
//
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:categories=mitos,shortName=sbt
// +kubebuilder:validation:XValidation:rule="self.metadata.name.matches('^[a-z0-9-]{1,63}$')",message="the name must be a DNS label of at most 63 characters"
// +kubebuilder:printcolumn:name=Image,type=string,JSONPath=`.spec.image`
// +kubebuilder:printcolumn:name=Nodes,type=string,JSONPath=`.status.nodes`
// +kubebuilder:printcolumn:name=Reason,type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name=Age,type=date,JSONPath=`.metadata.creationTimestamp`
type SandboxTemplate struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`
	Spec              SandboxTemplateSpec `json:"spec"`
	// +optional
	Status SandboxTemplateStatus `json:"status,omitzero"`
}

// SandboxTemplateList is a list of SandboxTemplates.
//
// +kubebuilder:object:root=true
type SandboxTemplateList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`
	Items           []SandboxTemplate `json:"items"`
}

// SandboxTemplateSpec says how to make a snapshot.
//
// +kubebuilder:validation:XValidation:rule="(has(self.image) && size(self.image) > 0) != has(self.dockerfile)",message="set exactly one of image and dockerfile"
type SandboxTemplateSpec struct {
	// Image is a built-in pack, a template, an OCI reference, or a file in the folder that forkd's --image-dir names.
	Image string `json:"image,omitempty"`
	// ImagePullSecrets name Secrets of the type kubernetes.io/dockerconfigjson.
	ImagePullSecrets []Reference `json:"imagePullSecrets,omitempty"`
	// +kubebuilder:validation:MaxItems=1000
	BuildSteps []BuildStep `json:"buildSteps,omitempty"`

	// Dockerfile is the text of a Dockerfile.
	Dockerfile string            `json:"dockerfile,omitempty"`
	BuildArgs  map[string]string `json:"buildArgs,omitempty"`
	// Target is the Dockerfile's stage to build. The default is the last stage.
	Target string `json:"target,omitempty"`
	// Context is the digest of the uploaded files that steps copy from.
	Context string `json:"context,omitempty"`
	// NamedContexts holds further sources that the Dockerfile names in FROM or --from. Each is the digest of an upload, or docker-image://IMAGE.
	NamedContexts map[string]string `json:"namedContexts,omitempty"`
	// WholeContext says that the uploads hold their whole folders, which a base's ONBUILD triggers need if they read a context.
	WholeContext bool `json:"wholeContext,omitempty"`

	// Compose is a stack that is brought up after the build steps, and so is already running in every sandbox.
	Compose *Compose `json:"compose,omitempty"`

	// Init holds shell lines that run after the build steps. Processes that they leave running are part of the snapshot.
	Init []string `json:"init,omitempty"`
	// Start is a shell line that is started before the snapshot, and so is already running in every sandbox.
	Start string `json:"start,omitempty"`
	// Ready is a shell line that succeeds once the start command is ready. The snapshot waits for it.
	Ready string `json:"ready,omitempty"`

	// +optional
	Resources Resources `json:"resources,omitzero"`
	Volumes   []Volume  `json:"volumes,omitempty"`
	// +optional
	Network TemplateNetwork `json:"network,omitzero"`
	// Isolation, if set to hardware, forbids emulation even where a pool allows it.
	// +kubebuilder:validation:Enum=hardware;emulated
	Isolation string `json:"isolation,omitempty"`
}

// Compose names a Docker Compose project among the template's files. The image must have Docker, as the dev pack does.
type Compose struct {
	// Files are paths in the template, which may be relative to its working directory. Later files override earlier files.
	// +kubebuilder:validation:MinItems=1
	Files []string `json:"files"`
	// Services lists the services to start, with their dependencies. If it is left out, all services start.
	Services []string `json:"services,omitempty"`
}

// BuildStep is one instruction of a build. Set exactly one field.
//
// +kubebuilder:validation:MinProperties=1
// +kubebuilder:validation:MaxProperties=1
type BuildStep struct {
	Run     string            `json:"run,omitempty"`
	Copy    *CopyStep         `json:"copy,omitempty"`
	Env     map[string]string `json:"env,omitempty"`
	Workdir string            `json:"workdir,omitempty"`
	User    string            `json:"user,omitempty"`
}

// CopyStep copies from the context, as a Dockerfile's COPY does.
type CopyStep struct {
	Src  string `json:"src"`
	Dest string `json:"dest"`
}

// Resources is the size of a guest, in quantities such as 2 or 512Mi.
type Resources struct {
	CPU    *intstr.IntOrString `json:"cpu,omitempty"`
	Memory *intstr.IntOrString `json:"memory,omitempty"`
	Disk   *intstr.IntOrString `json:"disk,omitempty"`
}

// Volume is a folder with a size and a fork policy of its own.
type Volume struct {
	Name string              `json:"name"`
	Size *intstr.IntOrString `json:"size,omitempty"`
	// MountPath is where the volume is mounted. The default is /NAME.
	MountPath string `json:"mountPath,omitempty"`
	// ForkPolicy says what a fork's children get of the volume. The default is Snapshot.
	// +kubebuilder:validation:Enum=Snapshot;Clone;Fresh;Share
	ForkPolicy string `json:"forkPolicy,omitempty"`
}

// TemplateNetwork holds the allowlists of a template's sandboxes and of its build steps.
type TemplateNetwork struct {
	Allow []string `json:"allow,omitempty"`
	// BuildAllow is the allowlist of the build steps. If it is left out, they may reach every public address.
	// +optional
	BuildAllow []string `json:"buildAllow,omitzero"`
}

// SandboxTemplateStatus says where the snapshot is.
type SandboxTemplateStatus struct {
	Observed `json:",inline"`
	// Edition is the ID of the build that new sandboxes start from. After a failed build, it is still the ID of the previous build.
	Edition string `json:"edition,omitempty"`
	// Nodes lists the nodes that have the current build.
	Nodes []string `json:"nodes,omitempty"`
	// MovedBytes is the compressed bytes that the latest copy to another node fetched.
	MovedBytes int64 `json:"movedBytes,omitempty"`
}
