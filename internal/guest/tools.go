package guest

import (
	"archive/tar"
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/sys/unix"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// ToolError is the message of an agent tool that failed. Tools are described at protocol.ToolProgram.
type ToolError string

func (e ToolError) Error() string { return string(e) }

// Pack writes the guest files that the request selects as a tar archive. A file is stored under its base name, and a folder as its contents.
func (c *Client) Pack(ctx context.Context, request protocol.Pack, w io.Writer) error {
	return c.runTool(ctx, protocol.ToolPack, request, nil, func(r io.Reader) error { return membersToTar(r, w) })
}

// Unpack unpacks a tar archive in the guest, and keeps its owners and special files.
func (c *Client) Unpack(ctx context.Context, request protocol.Unpack, archive io.Reader) error {
	return c.runTool(ctx, protocol.ToolUnpack, request, func(w io.Writer) error { return tarToMembers(archive, w) }, nil)
}

// MarkChanges sets the point from which the next Changes reports. Without a mark, Changes reports every difference from the image.
func (c *Client) MarkChanges(ctx context.Context) error {
	return c.runTool(ctx, protocol.ToolChanges, protocol.Changes{Discard: true}, nil, nil)
}

// Changes kills every command, and writes what has changed in the root filesystem as an OCI layer.
// It covers the time since the last Changes or MarkChanges.
func (c *Client) Changes(ctx context.Context, w io.Writer) error {
	return c.runTool(ctx, protocol.ToolChanges, protocol.Changes{}, nil, func(r io.Reader) error { return membersToTar(r, w) })
}

// Edits calls each for every entry that has changed in a folder. The content is nil if the entry was removed, with everything below it.
func (c *Client) Edits(ctx context.Context, request protocol.Edits, each func(header *tar.Header, content io.Reader) error) error {
	types := tarTypes()
	return c.runTool(ctx, protocol.ToolEdits, request, nil, func(r io.Reader) error {
		for {
			m, err := protocol.DecodeMember(r)
			if err == io.EOF { //nolint:errorlint // a wrapped io.EOF is a failure, not the end
				return nil
			} else if err != nil {
				return err
			}
			content := &io.LimitedReader{R: r, N: m.Size}
			if m.Flags&protocol.Removed != 0 {
				err = each(&tar.Header{Name: m.Name}, nil)
			} else {
				err = each(headersOf(m, types[m.Mode&unix.S_IFMT])[0], content)
			}
			if err != nil {
				return err
			} else if content.N > 0 {
				return io.ErrUnexpectedEOF
			}
		}
	})
}

// runTool runs one of the agent's tools. feed writes the tool's input, and drain reads its output. Either may be nil.
func (c *Client) runTool(ctx context.Context, name string, request any, feed func(io.Writer) error, drain func(io.Reader) error) error {
	argument, err := json.Marshal(request)
	if err != nil {
		return err
	}
	output, printed := io.Pipe()
	group, running := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		if drain != nil {
			err = drain(bufio.NewReaderSize(output, protocol.MaxData))
		}
		output.CloseWithError(err)
		return err
	})
	group.Go(func() (err error) {
		defer func() { printed.CloseWithError(err) }()
		var stderr []byte
		command := Command{Argv: []string{protocol.ToolProgram, name, string(argument)}, Dir: "/", OpenStdin: feed != nil}
		exit, err := c.Run(running, command, func(event api.Event) (err error) {
			switch {
			case event.Type == api.EventStart && feed != nil:
				group.Go(func() error { return c.feedTool(running, event.Process, feed) })
			case event.Type == api.EventStdout:
				_, err = printed.Write(event.Data)
			case len(stderr) < 2000:
				stderr = append(stderr, event.Data...)
			}
			return err
		})
		if err == nil && exit.ExitCode != 0 {
			return ToolError(strings.ToValidUTF8(cmp.Or(strings.TrimSpace(fmt.Sprintf("%.2000s", stderr)), "it was killed, perhaps for lack of memory"), "?"))
		}
		return err
	})
	return group.Wait()
}

func (c *Client) feedTool(ctx context.Context, process string, feed func(io.Writer) error) error {
	input := bufio.NewWriterSize(toolInput{ctx, c, process}, protocol.MaxData)
	err := feed(input)
	if err == nil {
		err = input.Flush()
	}
	if err == nil {
		err = c.writeAll(ctx, protocol.OpInput, protocol.Input{ID: process, Close: true}, nil)
	}
	if _, refused := errors.AsType[*protocol.Error](err); refused {
		return nil // the tool has ended, and its exit status says why
	}
	return err
}

type toolInput struct {
	ctx     context.Context
	client  *Client
	process string
}

func (t toolInput) Write(data []byte) (int, error) {
	return len(data), t.client.writeAll(t.ctx, protocol.OpInput, protocol.Input{ID: t.process}, data)
}
