package api

// PeerScheme begins a reference to a template of another node, as in mitos://HOST:PORT/NAME.
const PeerScheme = "mitos://"

// PushRequest asks for a template to be copied elsewhere.
type PushRequest struct {
	// Ref is an OCI reference, mitos://HOST:PORT/NAME for another node, or a name in the server's store.
	// By default the template goes to the store under its own name.
	Ref         string        `json:"ref,omitempty"`
	Credentials *RegistryAuth `json:"credentials,omitempty"`
}

// PullRequest asks for a template to be copied to this server.
// An existing template of the same name is replaced only if the pull succeeds.
type PullRequest struct {
	Ref string `json:"ref"`
	// Name defaults to the last part of Ref, without its tag.
	Name        string        `json:"name,omitempty"`
	Credentials *RegistryAuth `json:"credentials,omitempty"`

	// Edition has the same meaning as TemplateRequest.Edition.
	Edition string `json:"-"`
}

// RegistryAuth holds the credentials for a registry, with the fields that `docker login` stores.
type RegistryAuth struct {
	Username      string `json:"username,omitempty"`
	Password      string `json:"password,omitempty"`
	IdentityToken string `json:"identity_token,omitempty"`
	RegistryToken string `json:"registry_token,omitempty"`
}

// Transfer describes a finished push or pull.
type Transfer struct {
	Template string `json:"template"`
	// Ref includes the digest if it refers to a registry.
	Ref string `json:"ref"`
	// TotalBytes is the size of the template's content. MovedBytes is the compressed size of the data that had to be sent.
	TotalBytes int64 `json:"total_bytes"`
	MovedBytes int64 `json:"moved_bytes"`
}

// CheckResult counts the stored items that a check has read, and lists the problems that it found.
type CheckResult struct {
	Templates int       `json:"templates"`
	Manifests int       `json:"manifests"`
	Chunks    int       `json:"chunks"`
	Problems  []Problem `json:"problems"`
}

// Problem describes stored data that was damaged or missing.
type Problem struct {
	What  string `json:"what"`
	Cause string `json:"cause"`
	// Repaired says that the check has fixed the problem. Otherwise Remediation says what to do.
	Repaired    bool   `json:"repaired"`
	Remediation string `json:"remediation,omitempty"`
}

// CollectRequest asks for garbage to be removed.
type CollectRequest struct {
	// All empties the build cache too. Otherwise the cache keeps what was used in the last week.
	All bool `json:"all,omitempty"`
}

// CollectResult is what was removed.
type CollectResult struct {
	Chunks     int   `json:"chunks"`
	FreedBytes int64 `json:"freed_bytes"`
}
