package transfer

import (
	"context"
	"io"
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/util/httpserve"
)

const chunksRoute = "/chunks"

// Kind is a type of object that peers fetch from each other.
type Kind string

// These are the kinds of object.
const (
	Templates   Kind = "templates"
	Checkpoints Kind = "checkpoints"
	Workspaces  Kind = "workspaces"
)

func (k Kind) route() string { return "/peer/v1/" + string(k) + "/" }

type exporter func(ctx context.Context, name string, use func(store.Manifest, Reader) error) error

// Node is the local side of a transfer: what Handler needs in order to serve peers.
type Node interface {
	// ExportTemplate calls use with a template's manifest and a reader for its chunks.
	ExportTemplate(ctx context.Context, name string, use func(store.Manifest, Reader) error) error
	// ExportCheckpoint calls use with a checkpoint's manifest and a reader for its chunks.
	ExportCheckpoint(ctx context.Context, id string, use func(store.Manifest, Reader) error) error
	// ExportWorkspace calls use with the manifest and a chunk reader for a workspace's record, or for one of its revisions.
	ExportWorkspace(ctx context.Context, part string, use func(store.Manifest, Reader) error) error
	// ImportTemplate puts a template in service. If the node lacks some chunks, it only returns their IDs.
	ImportTemplate(ctx context.Context, name string, m store.Manifest) ([]store.ID, error)
	// ReceiveChunks stores the chunks that send delivers for a template.
	ReceiveChunks(ctx context.Context, name string, send func(Sink) error) error
}

// Handler serves peers. It does no authentication, so it must be served with an Identity's ServerConfig.
func Handler(node Node) http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, serve func(ctx context.Context, name string, body io.Reader, reply io.Writer) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			reply := &replyWriter{Writer: w}
			switch err := serve(r.Context(), r.PathValue("name"), r.Body, reply); {
			case err != nil && reply.begun:
				panic(http.ErrAbortHandler) // the status has been sent, so only an abort can signal an incomplete body
			case err != nil:
				httpserve.Fail(w, http.StatusUnprocessableEntity, api.AsError(err))
			}
		})
	}
	for kind, export := range map[Kind]exporter{Templates: node.ExportTemplate, Checkpoints: node.ExportCheckpoint, Workspaces: node.ExportWorkspace} {
		handle("GET "+kind.route()+"{name}", func(ctx context.Context, name string, _ io.Reader, reply io.Writer) error {
			return export(ctx, name, func(m store.Manifest, _ Reader) error {
				encoded, err := m.Encode()
				if err == nil {
					_, err = reply.Write(encoded)
				}
				return err
			})
		})
		handle("POST "+kind.route()+"{name}"+chunksRoute, func(ctx context.Context, name string, body io.Reader, reply io.Writer) error {
			ids, err := readIDs(body)
			if err != nil {
				return err
			}
			return export(ctx, name, func(_ store.Manifest, read Reader) error { return writeChunks(ctx, reply, ids, read) })
		})
	}
	template := Templates.route() + "{name}"
	handle("PUT "+template, func(ctx context.Context, name string, body io.Reader, reply io.Writer) error {
		m, _, err := readManifest(body)
		var missing []store.ID
		if err == nil {
			missing, err = node.ImportTemplate(ctx, name, m)
		}
		if err == nil {
			_, err = reply.Write(encodeIDs(missing))
		}
		return err
	})
	handle("PUT "+template+chunksRoute, func(ctx context.Context, name string, body io.Reader, _ io.Writer) error {
		return node.ReceiveChunks(ctx, name, func(got Sink) error { return readChunks(body, got) })
	})
	return mux
}

type replyWriter struct {
	io.Writer
	begun bool
}

func (w *replyWriter) Write(data []byte) (int, error) {
	w.begun = true
	return w.Writer.Write(data)
}
