// Package bounded limits the memory that untrusted input can take. docs/limits.md lists the limits.
package bounded

import "fmt"

// Buffer is a writer that refuses to hold more than Limit bytes.
type Buffer struct {
	Limit int
	Bytes []byte
}

func (b *Buffer) Write(p []byte) (int, error) {
	if len(p) > b.Limit-len(b.Bytes) {
		return 0, fmt.Errorf("the file is over %d KiB", b.Limit>>10)
	}
	b.Bytes = append(b.Bytes, p...)
	return len(p), nil
}
