package mcp

// Limits on how much of a model's context one tool result may take. docs/limits.md lists them.
const (
	// maxText is the most bytes in each section of a result.
	maxText       = 16 << 10
	maxEntries    = 200
	maxImages     = 4
	maxImageBytes = 1 << 20
	// maxImageSide is the most that models' APIs accept once a conversation holds many images.
	maxImageSide = 2000
	maxDenials   = 3
)

// Limits on an image that is decoded in order to scale it down.
const (
	maxSourceBytes  = 16 << 20
	maxSourceSide   = 1 << 16
	maxSourcePixels = 25_000_000
	// maxSourceScans limits a progressive JPEG, in which a scan of a few bytes costs a pass over every pixel.
	maxSourceScans = 100
)

// entriesFrom returns the part of a list that one result may hold.
func entriesFrom[T any](all []T, first ordinal) []T {
	rest := all[min(int(first)-1, len(all)):]
	return rest[:min(maxEntries, len(rest))]
}
