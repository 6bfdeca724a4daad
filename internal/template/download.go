package template

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"

	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
)

// validators let a server say that a download is still current.
type validators struct {
	ETag     string `json:"etag,omitempty"`
	Modified string `json:"modified,omitempty"`
}

// Download implements recipe.World. The host fetches the file, from where the build's own steps could.
func (b *build) Download(address, checksum string) (filetree.Entry, error) {
	name := store.Cached("downloads", store.SumOf(reach(b.request.Name, b.request.Network), address))
	var known validators
	var tree filetree.Tree
	if m, err := b.writer.Use(name); err == nil && !b.request.NoCache {
		if tree, err = filetree.Load(b.ctx, b.Chunks, m.Files); !b.scrub(m) || err != nil || len(tree) != 1 || json.Unmarshal(m.Meta, &known) != nil {
			tree, known = nil, validators{}
		} else if checksum == digestPrefix+tree[0].Digest.String() {
			return tree[0], nil
		}
	}
	response, err := b.get(address, known)
	if err != nil {
		return filetree.Entry{}, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotModified && tree != nil {
		return tree[0], nil
	} else if response.StatusCode != http.StatusOK {
		return filetree.Entry{}, fmt.Errorf("the server answered %d", response.StatusCode)
	}
	if tree, err = b.keepStream(response.Body); err != nil {
		return filetree.Entry{}, err
	}
	files, err := tree.Save(b.writer)
	meta, _ := json.Marshal(validators{response.Header.Get("ETag"), response.Header.Get("Last-Modified")})
	return tree[0], cmp.Or(err, b.writer.Commit(name, store.Manifest{Meta: meta, Files: files}))
}

func (b *build) get(address string, known validators) (*http.Response, error) {
	request, err := http.NewRequestWithContext(b.ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, fs.ErrInvalid
	}
	for header, value := range map[string]string{"If-None-Match": known.ETag, "If-Modified-Since": known.Modified} {
		if value != "" {
			request.Header.Set(header, value)
		}
	}
	response, err := (&http.Client{Timeout: stepTimeout, Transport: &http.Transport{
		DialContext:       cmp.Or(b.Host.Upstream, egress.NewUpstream()).Dialer(b.policy),
		DisableKeepAlives: true, DisableCompression: true, TLSHandshakeTimeout: probeTimeout, ResponseHeaderTimeout: probeTimeout,
	}}).Do(request)
	if errors.Is(err, egress.ErrNotAllowed) {
		return nil, errors.New("the build may not reach it, by network.build_allow or the server's --build-allow")
	}
	// That one quotes the URL, which may hold a token.
	if quoting, ok := errors.AsType[*url.Error](err); ok {
		err = quoting.Err
	}
	return response, err
}

// keepStream is keep for content whose size is not known.
func (b *build) keepStream(content io.Reader) (filetree.Tree, error) {
	spool, err := os.CreateTemp(b.work, "download-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(spool.Name())
	defer spool.Close()
	size, err := io.Copy(spool, io.LimitReader(content, filetree.MaxBytes+1))
	if err != nil {
		return nil, err
	}
	return b.keep(io.NewSectionReader(spool, 0, size), size, 0o600)
}
