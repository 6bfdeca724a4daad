package protocol

// Dial opens a stream to a TCP port of the guest itself.
type Dial struct {
	Handle uint64 `json:"handle"`
	Port   int    `json:"port"`
}

// Watch opens a stream that has one JSON Change on each line. The stream ends when the folder is removed.
type Watch struct {
	Handle    uint64 `json:"handle"`
	Path      []byte `json:"path"`
	Recursive bool   `json:"recursive,omitempty"`
}

// Change is something that happened below a watched folder.
type Change struct {
	// Op is create, write, remove, rename, chmod or overflow.
	Op   string `json:"op"`
	Path []byte `json:"path"`
}

// Received describes the data that arrived on a stream within MaxWait. Reading at an offset discards the data before that offset.
type Received struct {
	// Ended is set if the stream ends after this frame's data.
	Ended bool `json:"ended,omitempty"`
}

// Send writes the frame's data to a stream that Dial opened.
type Send struct {
	Handle uint64 `json:"handle"`
	// Close shuts down the sending direction once all the data is written.
	Close bool `json:"close,omitempty"`
}
