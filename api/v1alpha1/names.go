package v1alpha1

// Labels that an operator sets.
const (
	// LabelKVM, set to "true" on a node, makes forkd run there.
	LabelKVM = "mitos.run/kvm"
	// LabelAllowEmulation, set to "true" on a namespace, lets the pools that the gateway creates there use nodes without KVM.
	LabelAllowEmulation = "mitos.run/allow-emulation"
	// LabelPrivateNetwork, set to "true" on a namespace, lets its allowlists name private address ranges, and so reach the cluster itself.
	LabelPrivateNetwork = "mitos.run/private-network"
)

// Labels of pods.
const (
	// LabelApp has the value App on every mitos pod.
	LabelApp = "app.kubernetes.io/name"
	App      = "mitos"
	// LabelComponent is forkd, controller or husk.
	LabelComponent = "app.kubernetes.io/component"
	// LabelHusk is "true" on a pod that holds a VM.
	LabelHusk = "mitos.run/husk"
	// LabelClaim, on a husk, names the sandbox that its VM belongs to. A spare's husk does not have this label.
	LabelClaim = "mitos.run/claim"
	// LabelLeader is "true" on the controller that serves the gateway.
	LabelLeader = "mitos.run/leader"
)

// Labels, annotations and the finalizer that the controller puts on objects.
const (
	// LabelPool names the pool that a sandbox came from. A fork has its parent's value.
	LabelPool = "mitos.run/pool"
	// LabelRequest is a digest of the idempotency key that made a sandbox.
	LabelRequest = "mitos.run/request"
	// AnnotationOrigin holds the initial status, as JSON, of a sandbox whose VM was created before its object.
	AnnotationOrigin = "mitos.run/origin"
	// AnnotationNode names the node of a husk.
	AnnotationNode = "mitos.run/node"
	// AnnotationIdentity distinguishes a workspace from an earlier workspace of the same name. Unlike a UID, it survives a
	// restore from a backup.
	AnnotationIdentity = "mitos.run/identity"
	// AnnotationSealed holds the build ID of a template that cannot be rebuilt from its spec, because it was pulled or had build arguments.
	AnnotationSealed = "mitos.run/sealed"
	// Finalizer keeps a deleted Sandbox until its VM has ended, and a deleted Workspace until its files are gone.
	Finalizer = "mitos.run/release"
)

// Annotations that trigger an action each time their value changes.
const (
	// AnnotationBuild rebuilds a template.
	AnnotationBuild = "mitos.run/build"
	// AnnotationRefresh replaces a pool's spares.
	AnnotationRefresh = "mitos.run/refresh"
)

// The Secrets of the controller's namespace.
const (
	SecretCA            = "mitos-ca"
	SecretForkdTLS      = "mitos-forkd-tls"
	SecretControllerTLS = "mitos-controller-tls"
	// SecretKey holds the key with which nodes encrypt sandboxes' stored secrets. All nodes share it, so that a fork can move to
	// another node.
	SecretKey = "mitos-secret-key"
)

// TokenKey is the key of a sandbox's token in the Secret that TokenSecret names.
const TokenKey = "token"

// TokenSecret returns the name of the Secret that holds a sandbox's token.
func TokenSecret(sandbox string) string { return sandbox + "-sandbox-token" }
