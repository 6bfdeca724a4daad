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

// Kind is a sort of thing that peers fetch from each other.
type Kind string

// The kinds.
const (
	Templates   Kind = "templates"
	Checkpoints Kind = "checkpoints"
	Workspaces  Kind = "workspaces"
)

func (k Kind) route() string { return "/peer/v1/" + string(k) + "/" }

type exporter func(ctx context.Context, name string, use func(store.Manifest, Reader) error) error

// Node is what a peer is served from.
type Node interface {
	// ExportTemplate lends use a template.
	ExportTemplate(ctx context.Context, name string, use func(store.Manifest, Reader) error) error
	// ExportCheckpoint lends use a checkpoint.
	ExportCheckpoint(ctx context.Context, id string, use func(store.Manifest, Reader) error) error
	// ExportWorkspace lends use a workspace's record, or one of its revisions.
	ExportWorkspace(ctx context.Context, part string, use func(store.Manifest, Reader) error) error
	// ImportTemplate serves a template, unless it returns chunks that it must receive first.
	ImportTemplate(ctx context.Context, name string, m store.Manifest) ([]store.ID, error)
	// ReceiveChunks stores those that send gives for a template.
	ReceiveChunks(ctx context.Context, name string, send func(Sink) error) error
}

// Handler serves peers. It checks nobody's identity, so it belongs behind an Identity's ServerConfig.
func Handler(node Node) http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, serve func(ctx context.Context, name string, body io.Reader, reply io.Writer) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			reply := &replyWriter{Writer: w}
			switch err := serve(r.Context(), r.PathValue("name"), r.Body, reply); {
			case err != nil && reply.begun:
				panic(http.ErrAbortHandler) // the only way left to say that the body is not whole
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
