package guest

import (
	"context"
	"errors"
	"io"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// ReadFile copies a regular file from the guest to w.
func (c *Client) ReadFile(ctx context.Context, path string, w io.Writer) error {
	handle := c.lastID.Add(1)
	defer c.closeHandle(ctx, handle)
	_, err := c.do(ctx, call{op: protocol.OpOpen, request: protocol.Open{Handle: handle, Path: []byte(path)}})
	for offset, more := int64(0), true; err == nil && more; offset += protocol.MaxData {
		var data []byte
		if data, err = c.do(ctx, call{op: protocol.OpRead, request: protocol.Read{Handle: handle, Offset: offset}}); err == nil {
			more = len(data) == protocol.MaxData
			_, err = w.Write(data)
		}
	}
	return explain(err, "read the file")
}

// WriteFile writes a file atomically: on failure, the old file is left as it was. If options has no user, a new file belongs to root.
func (c *Client) WriteFile(ctx context.Context, path string, options api.FileOptions, content io.Reader) error {
	return c.writeFile(ctx, protocol.Create{Path: []byte(path), User: options.User, Mode: options.Mode, Attributes: options.Attributes}, content)
}

func (c *Client) writeFile(ctx context.Context, request protocol.Create, content io.Reader) error {
	handle := c.lastID.Add(1)
	request.Handle = handle
	err := c.upload(ctx, call{op: protocol.OpCreate, request: request}, handle, content)
	if err == nil {
		// Whatever its outcome, a commit closes the file.
		_, err = c.do(context.WithoutCancel(ctx), call{op: protocol.OpCommit, request: protocol.Handle{Handle: handle}})
	}
	return explain(err, "write the file")
}

// upload makes the call open, which opens a handle, and then writes all of content to the handle. On failure it closes the handle.
func (c *Client) upload(ctx context.Context, open call, handle uint64, content io.Reader) error {
	_, err := c.do(ctx, open)
	buffer := make([]byte, protocol.MaxData)
	for more := true; err == nil && more; {
		var n int
		if n, more, err = fill(content, buffer); err == nil && n > 0 {
			_, err = c.do(ctx, call{op: protocol.OpWrite, request: protocol.Handle{Handle: handle}, data: buffer[:n]})
		}
	}
	if err != nil {
		c.closeHandle(ctx, handle)
	}
	return err
}

// fill is like io.ReadFull, but distinguishes a clean end of input from a source that failed with io.ErrUnexpectedEOF.
func fill(source io.Reader, buffer []byte) (n int, more bool, err error) {
	for n < len(buffer) && err == nil {
		var read int
		read, err = source.Read(buffer[n:])
		n += read
	}
	if errors.Is(err, io.EOF) {
		return n, false, nil
	}
	return n, true, err
}

func (c *Client) closeHandle(ctx context.Context, handle uint64) {
	// Ignore the error: if this call fails, other calls are failing too, and report it.
	_, _ = c.do(context.WithoutCancel(ctx), call{op: protocol.OpClose, request: protocol.Handle{Handle: handle}})
}
