package filetree

import (
	"context"
	"fmt"
	"io"
	"slices"

	"mitos.run/mitos/internal/storage/store"
)

// recentChunks are held while a tree is read, since small files share them.
const recentChunks = 48

// recent holds the chunks that were used last, the newest at the end.
type recent struct {
	ids      []store.ID
	contents [][]byte
}

func (r *recent) get(id store.ID, fetch func() ([]byte, error)) (content []byte, err error) {
	at := slices.Index(r.ids, id)
	if at >= 0 {
		content = r.contents[at]
	} else if content, err = fetch(); err != nil {
		return nil, err
	} else if len(r.ids) == recentChunks {
		at = 0
	}
	if at >= 0 {
		r.ids, r.contents = slices.Delete(r.ids, at, at+1), slices.Delete(r.contents, at, at+1)
	}
	r.ids, r.contents = append(r.ids, id), append(r.contents, content)
	return content, nil
}

// Read calls each for every entry in turn, which must write out the content that it is given.
func (t Tree) Read(ctx context.Context, from *store.Store, each func(Entry, io.WriterTo) error) error {
	// A dry run tells which chunks will have to be fetched, so that they can be fetched ahead.
	var rehearsal recent
	var wanted []store.ID
	for _, entry := range t {
		for _, piece := range entry.Pieces {
			_, _ = rehearsal.get(piece.ID, func() ([]byte, error) { wanted = append(wanted, piece.ID); return nil, nil })
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reader := &contentReader{fetch: from.Ahead(ctx, wanted)}
	for _, reader.entry = range t {
		if err := each(reader.entry, reader); err != nil {
			return err
		}
	}
	return nil
}

type contentReader struct {
	recent
	fetch func() ([]byte, error)
	entry Entry
}

func (r *contentReader) WriteTo(w io.Writer) (written int64, _ error) {
	for _, piece := range r.entry.Pieces {
		chunk, err := r.get(piece.ID, r.fetch)
		if err == nil && piece.Skip+piece.Length > len(chunk) {
			err = fmt.Errorf("%w: chunk %s is too short", store.ErrCorrupt, piece.ID)
		}
		if err == nil {
			err = writeZeros(w, piece.Offset-written)
		}
		if err == nil {
			_, err = w.Write(chunk[piece.Skip:][:piece.Length])
		}
		if written = piece.End(); err != nil {
			return written, fmt.Errorf("%.200q: %w", r.entry.Path, err)
		}
	}
	return r.entry.Size, writeZeros(w, r.entry.Size-written)
}

func writeZeros(w io.Writer, count int64) (err error) {
	for zeros := make([]byte, min(max(count, 0), 1<<20)); count > 0 && err == nil; count -= int64(len(zeros)) {
		_, err = w.Write(zeros[:min(count, int64(len(zeros)))])
	}
	return err
}
