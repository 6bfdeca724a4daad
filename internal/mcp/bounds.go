package mcp

// What one result may take of a model's context. docs/limits.md states these.
const (
	// maxText is in bytes, for each of a result's sections.
	maxText       = 16 << 10
	maxEntries    = 200
	maxImages     = 4
	maxImageBytes = 1 << 20
	maxImageSide  = 4096
	maxDenials    = 3
)

// entriesFrom returns the part of a list that one result may hold.
func entriesFrom[T any](all []T, first ordinal) []T {
	rest := all[min(int(first)-1, len(all)):]
	return rest[:min(maxEntries, len(rest))]
}
