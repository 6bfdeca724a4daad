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
	"strings"

	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
)

// validators are the HTTP headers with which a server can confirm that a cached download is still current.
type validators struct {
	ETag     string `json:"etag,omitempty"`
	Modified string `json:"modified,omitempty"`
}

// Download implements recipe.Resolver. The host fetches the file, under the same network policy as the build's steps.
func (b *build) Download(address, checksum string) (filetree.Entry, error) {
	name := store.Cached("downloads", store.SumOf(networkKey(b.request.Name, b.request.Network), address))
	var known validators
	var tree filetree.Tree
	if m, err := b.writer.Use(name); err == nil && !b.request.NoCache {
		tree, err = filetree.Load(b.ctx, b.Chunks, m.Files)
		if !b.scrub(m) || err != nil || len(tree) != 1 || json.Unmarshal(m.Meta, &known) != nil {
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
	if tree, err = b.storeStream(response.Body); err != nil {
		return filetree.Entry{}, err
	}
	if modified, err := http.ParseTime(response.Header.Get("Last-Modified")); err == nil {
		tree[0].Modified = modified.UnixNano()
	}
	files, err := tree.Save(b.writer)
	if err != nil {
		return filetree.Entry{}, err
	}
	meta, _ := json.Marshal(validators{response.Header.Get("ETag"), response.Header.Get("Last-Modified")})
	return tree[0], b.writer.Commit(name, store.Manifest{Meta: meta, Files: files})
}

func (b *build) get(address string, known validators) (*http.Response, error) {
	request, err := http.NewRequestWithContext(b.ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, fs.ErrInvalid
	}
	for header, value := range map[string]string{"If-None-Match": known.ETag, "If-Modified-Since": known.Modified, "Authorization": b.authorizationFor(request.URL)} {
		if value != "" {
			request.Header.Set(header, value)
		}
	}
	response, err := (&http.Client{Timeout: stepTimeout, Transport: &http.Transport{
		DialContext:       cmp.Or(b.Host.Upstream, egress.NewUpstream()).Dialer(b.policy),
		DisableKeepAlives: true, DisableCompression: true, TLSHandshakeTimeout: probeTimeout, ResponseHeaderTimeout: probeTimeout,
	}}).Do(request)
	if errors.Is(err, egress.ErrNotAllowed) {
		return nil, errors.New("network.build_allow or the server's --build-allow does not let the build reach this URL")
	}
	// A url.Error quotes the URL, which may hold a token.
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = urlErr.Err
	}
	return response, err
}

// authorizationFor returns the Authorization header that the build's secrets give for a URL's host, or "".
// Go's client drops the header when a redirect leads to another domain.
func (b *build) authorizationFor(address *url.URL) string {
	header := b.secretLine("HTTP_AUTH_HEADER_" + address.Hostname())
	if token := b.secretLine("HTTP_AUTH_TOKEN_" + address.Hostname()); header == "" && token != "" {
		return "Bearer " + token
	}
	return header
}

// secretLine returns a secret without the line end that a file gives it, or "" if the build has no such secret.
func (b *build) secretLine(id string) string { return strings.TrimSpace(string(b.request.Secrets[id])) }

// storeStream is like storeFile, for content whose size is not known in advance.
func (b *build) storeStream(content io.Reader) (filetree.Tree, error) {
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
	return b.storeFile(io.NewSectionReader(spool, 0, size), size, 0o600)
}
