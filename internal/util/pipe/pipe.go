// Package pipe joins what writes a stream to what reads one.
package pipe

import (
	"cmp"
	"errors"
	"io"
)

// Run lets read take what write gives, and returns when both have. The first to fail says why.
func Run(write func(io.Writer) error, read func(io.Reader) error) error {
	r, w := io.Pipe()
	written := make(chan error, 1)
	go func() {
		err := write(w)
		written <- err
		w.CloseWithError(err)
	}()
	err := read(r)
	r.Close()
	if unwritten := <-written; !errors.Is(unwritten, io.ErrClosedPipe) {
		return cmp.Or(unwritten, err)
	}
	return err
}
