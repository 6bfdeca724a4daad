package mcp

// Limits on how much of a model's context one tool result may take. docs/limits.md lists them.
const (
	// maxText is the most bytes in each section of a result.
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
