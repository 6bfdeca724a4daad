package filetree

import (
	"context"
	"fmt"
	"io"
	"slices"

	"mitos.run/mitos/internal/storage/store"
)

// cachedChunks is how many chunks stay in memory while a tree is read. Small files share chunks, so a chunk is often needed again.
const cachedChunks = 48

// chunkCache holds the chunks that were used most recently, with the newest last.
type chunkCache struct {
	ids      []store.ID
	contents [][]byte
}

func (c *chunkCache) get(id store.ID, fetch func() ([]byte, error)) (content []byte, err error) {
	at := slices.Index(c.ids, id)
	if at >= 0 {
		content = c.contents[at]
	} else if content, err = fetch(); err != nil {
		return nil, err
	} else if len(c.ids) == cachedChunks {
		at = 0
	}
	if at >= 0 {
		c.ids, c.contents = slices.Delete(c.ids, at, at+1), slices.Delete(c.contents, at, at+1)
	}
	c.ids, c.contents = append(c.ids, id), append(c.contents, content)
	return content, nil
}

// piece returns a piece's bytes. It calls fetch if the piece's chunk is not in the cache.
func (c *chunkCache) piece(piece Piece, fetch func() ([]byte, error)) ([]byte, error) {
	chunk, err := c.get(piece.ID, fetch)
	if err != nil {
		return nil, err
	} else if piece.Skip+piece.Length > len(chunk) {
		return nil, fmt.Errorf("%w: chunk %s is too short", store.ErrCorrupt, piece.ID)
	}
	return chunk[piece.Skip:][:piece.Length], nil
}

// Read calls each for every entry, in order. Each call must write out the content that it is given, since chunks are fetched in that order.
func (t Tree) Read(ctx context.Context, from *store.Store, each func(Entry, io.WriterTo) error) error {
	// A dry run tells which chunks will have to be fetched, so that they can be fetched ahead.
	var dryRun chunkCache
	var wanted []store.ID
	for _, entry := range t {
		for _, piece := range entry.Pieces {
			_, _ = dryRun.get(piece.ID, func() ([]byte, error) { wanted = append(wanted, piece.ID); return nil, nil })
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reader := &contentReader{fetch: from.Prefetch(ctx, wanted)}
	for _, reader.entry = range t {
		if err := each(reader.entry, reader); err != nil {
			return err
		}
	}
	return nil
}

// contentReader writes out the content of the entry that Read has reached.
type contentReader struct {
	cache chunkCache
	fetch func() ([]byte, error)
	entry Entry
}

func (r *contentReader) WriteTo(w io.Writer) (written int64, _ error) {
	for _, piece := range r.entry.Pieces {
		content, err := r.cache.piece(piece, r.fetch)
		if err == nil {
			err = writeZeros(w, piece.Offset-written)
		}
		if err == nil {
			_, err = w.Write(content)
		}
		written = piece.End()
		if err != nil {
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
