package api

import "time"

// TemplateSpec says how to make a template. Exactly one of Image and Dockerfile is set.
type TemplateSpec struct {
	// Image is a built-in pack, a template, an OCI reference, or an absolute path on the server.
	Image      string      `json:"image,omitempty"`
	BuildSteps []BuildStep `json:"build_steps,omitempty" yaml:"build_steps"`

	// Dockerfile is the text of a Dockerfile.
	Dockerfile string `json:"dockerfile,omitempty"`
	// BuildArgs are not kept with the template.
	BuildArgs map[string]string `json:"build_args,omitempty" yaml:"build_args"`
	// Target is the stage to build, if not the last.
	Target string `json:"target,omitempty"`

	// Context is the digest of the uploaded files that steps copy from.
	Context string `json:"context,omitempty"`
	// NamedContexts holds further sources that a Dockerfile names in FROM or --from.
	// Each is the digest of an upload, or ImageContextPrefix followed by anything that FROM accepts.
	NamedContexts map[string]string `json:"named_contexts,omitempty" yaml:"named_contexts"`
	// WholeContext says that the uploads hold their whole folders, and not just the files that the Dockerfile names.
	// A build needs that if an ONBUILD trigger of its base reads a context.
	WholeContext bool `json:"whole_context,omitempty" yaml:"whole_context"`

	// Compose is a stack that is brought up after the build steps, and so is running in every sandbox.
	Compose *Compose `json:"compose,omitempty"`

	// Init holds shell lines that run after the build steps, in the VM that is then snapshotted.
	// Processes that they leave running are in the snapshot.
	Init []string `json:"init,omitempty"`
	// Start is a shell line that is started before the snapshot, and so is running in every sandbox.
	// Ready is a shell line that succeeds once the start command is ready.
	Start string `json:"start,omitempty"`
	Ready string `json:"ready,omitempty"`

	Volumes   []Volume        `json:"volumes,omitempty"`
	Resources Resources       `json:"resources,omitzero"`
	Network   TemplateNetwork `json:"network,omitzero"`
	// Isolation is the weakest isolation that is acceptable for the sandboxes.
	Isolation Isolation `json:"isolation,omitempty"`
}

// ImageContextPrefix marks a named context as an image.
const ImageContextPrefix = "docker-image://"

// Compose names a Docker Compose project among a template's files. The template's image must have Docker, as the dev pack does.
type Compose struct {
	// Files are paths in the template, which may be relative to its working directory. Later files override earlier files.
	Files []string `json:"files"`
	// Services lists the services to start, with their dependencies. If it is empty, all services start.
	Services []string `json:"services,omitempty"`
}

// BuildStep has exactly one field set.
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

// ForkPolicy says what a fork finds in a volume.
type ForkPolicy string

const (
	// ForkSnapshot gives the fork its parent's files, copy-on-write.
	ForkSnapshot ForkPolicy = "Snapshot"
	// ForkClone gives the fork a full copy of its parent's files.
	ForkClone ForkPolicy = "Clone"
	// ForkFresh gives the fork an empty volume.
	ForkFresh ForkPolicy = "Fresh"
	// ForkShare gives every sandbox the template's one copy, read-only.
	ForkShare ForkPolicy = "Share"
)

// MaxVolumes is the largest number of volumes that a template may have.
const MaxVolumes = 6

// Volume is a folder with a size and a fork policy of its own.
type Volume struct {
	Name string   `json:"name"`
	Size Quantity `json:"size,omitempty"`
	// MountPath is /NAME if left out.
	MountPath string `json:"mount_path,omitempty" yaml:"mount_path"`
	// ForkPolicy is Snapshot if left out.
	ForkPolicy ForkPolicy `json:"fork_policy,omitempty" yaml:"fork_policy"`
}

// TemplateRequest asks for a build. An existing template of the same name is replaced only if the build succeeds.
type TemplateRequest struct {
	Name string `json:"name"`
	TemplateSpec
	// NoCache runs every step again.
	NoCache bool `json:"no_cache,omitempty"`
	// Labels are added to the labels that the template gets from its base and its Dockerfile.
	Labels map[string]string `json:"labels,omitempty"`
	// Secrets holds the values for a Dockerfile's secret mounts, by ID. They are never stored.
	Secrets map[string]BuildSecret `json:"secrets,omitempty"`
	// SSHKeys holds the private keys for a Dockerfile's ssh mounts, by ID. They are never stored, and never enter a guest.
	SSHKeys map[string]BuildSecret `json:"ssh_keys,omitempty"`

	// Edition is the id that a cluster's controller gives this build, to recognise it on each node.
	// It is not part of the HTTP API.
	Edition string `json:"-"`
}

// Template describes a built template.
type Template struct {
	Name string `json:"name"`
	TemplateSpec
	// Base is the image that the template's last stage is built on.
	Base   string            `json:"base"`
	Labels map[string]string `json:"labels,omitempty"`
	// Origin is where the template was pulled from.
	Origin    string    `json:"origin,omitempty"`
	SizeBytes int64     `json:"size_bytes"`
	CreatedAt time.Time `json:"created_at"`
}

// TemplateList holds templates, sorted by name.
type TemplateList struct {
	Templates []Template `json:"templates"`
}

// BuildContext identifies files that were uploaded for build steps to copy.
type BuildContext struct {
	Digest string `json:"digest"`
}
