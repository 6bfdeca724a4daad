// Package pipe connects a function that writes a stream to a function that reads it.
package pipe

import (
	"cmp"
	"errors"
	"io"
)

// Run runs write and read at the same time, joined by a pipe, and returns when both have finished. It returns the error of the first to fail.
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
	if writeErr := <-written; !errors.Is(writeErr, io.ErrClosedPipe) {
		return cmp.Or(writeErr, err)
	}
	return err
}
