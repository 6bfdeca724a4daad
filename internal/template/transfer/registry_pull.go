package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/image"
)

// maxGap is the most unwanted bytes between two chunks that are read anyway, to save a request.
const maxGap = 16 << 10

func (r *registry) find(ctx context.Context) error {
	if r.found != nil {
		return nil
	}
	return image.Retry(ctx, func() (err error) { r.found, err = r.readArtifact(ctx, r.reference); return err })
}

func (r *registry) explainPull(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, errNoTemplate):
		return api.Invalid("reference", fmt.Sprintf("%s is not a template", r.reference), "If it is a container image, use it as a sandbox's image or in a FROM line.")
	}
	return image.ExplainPull(r.reference, err)
}

func (r *registry) Manifest(ctx context.Context) (m store.Manifest, err error) {
	if err = r.find(ctx); err == nil {
		err = image.Retry(ctx, func() error {
			encoded, err := r.readBlob(ctx, r.found.layers[0])
			if err == nil {
				m, err = store.DecodeManifest(encoded)
			}
			return err
		})
	}
	return m, r.explainPull(err)
}

func (r *registry) Fetch(ctx context.Context, ids []store.ID, got Sink) error {
	if err := r.find(ctx); err != nil {
		return r.explainPull(err)
	}
	packs := make([][]row, len(r.found.layers))
	for _, id := range ids {
		row, listed := r.found.rows[id]
		if !listed {
			return damagedAtSource(fmt.Errorf("its table is %w", store.ErrCorrupt))
		}
		packs[row.Pack] = append(packs[row.Pack], row)
	}
	return r.explainPull(store.Each(ctx, packs, func(ctx context.Context, wanted []row) error {
		slices.SortFunc(wanted, func(a, b row) int { return cmp.Compare(a.Offset, b.Offset) })
		wanted = slices.Compact(wanted)
		return image.Retry(ctx, func() (err error) {
			for len(wanted) > 0 && err == nil {
				wanted, err = r.fetchRun(ctx, wanted, got)
			}
			return err
		})
	}))
}

// fetchRun fetches, in one request, the first wanted chunks that lie close together in a pack. It returns the chunks that remain.
func (r *registry) fetchRun(ctx context.Context, wanted []row, got Sink) (left []row, _ error) {
	count := 1
	for count < len(wanted) && wanted[count].Offset <= wanted[count-1].Offset+wanted[count-1].Length+maxGap {
		count++
	}
	at, last := wanted[0].Offset, wanted[count-1]
	response, err := r.request(ctx, http.MethodGet, r.found.layers[last.Pack].Digest, fmt.Sprintf("bytes=%d-%d", at, last.Offset+last.Length-1))
	if err != nil {
		return wanted, err
	}
	defer response.Body.Close()
	// A registry may ignore the range, and send the whole pack.
	if response.StatusCode == http.StatusOK {
		at, count = 0, len(wanted)
	}
	for i, row := range wanted[:count] {
		if row.Offset < at {
			return nil, errNoTemplate
		}
		compressed := make([]byte, row.Length)
		_, err := io.CopyN(io.Discard, response.Body, int64(row.Offset-at))
		if err == nil {
			_, err = io.ReadFull(response.Body, compressed)
		}
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		} else if err == nil {
			r.bytes.Add(int64(row.Offset + row.Length - at))
			err = got(row.ID, compressed)
		}
		if err != nil {
			return wanted[i:], err
		}
		at = row.Offset + row.Length
	}
	return wanted[count:], nil
}
