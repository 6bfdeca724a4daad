package transfer

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/storage/store/backend"
	"mitos.run/mitos/internal/template/image"
)

// peer is a template of another node, or something else that it holds.
type peer struct {
	meter
	ref, host, path string
	client          *http.Client
}

func (r Remotes) openPeer(ref string, access Access) (Remote, error) {
	host, template, _ := strings.Cut(strings.TrimPrefix(ref, api.PeerScheme), "/")
	_, _, noPort := net.SplitHostPort(host)
	switch {
	case access.Org != "":
		return nil, api.NewError(api.CodeForbidden, "the request was refused", "only the operator moves templates between nodes", "Use a registry, or the server's store.")
	case noPort != nil || strings.ContainsAny(host, "@?#") || api.CheckQualifiedName(template) != nil:
		return nil, api.Invalid("reference", "it does not name a node and a template", "Give "+api.PeerScheme+"HOST:PORT/NAME, with that node's --peer-addr.")
	}
	return r.Peer(host, Templates, template)
}

// Peer opens something of another node. Only a template can be published there.
func (r Remotes) Peer(host string, kind Kind, name string) (Remote, error) {
	if r.Identity == nil {
		return nil, api.Invalid("reference", "it names a node, and this one has no certificate to show it", "Start forkd with --peer-tls.")
	}
	secure, err := r.Identity.config()
	// A peer that builds a snapshot is silent for long, so it is probes, and no deadline, that tell when it is cut off.
	dialer := &net.Dialer{Timeout: 10 * time.Second, KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 5 * time.Second, Count: 6}}
	return &peer{ref: api.PeerScheme + host + "/" + name, host: host, path: kind.route() + url.PathEscape(name), client: &http.Client{Transport: &http.Transport{
		DialContext: dialer.DialContext, TLSClientConfig: secure, TLSHandshakeTimeout: 10 * time.Second, DisableKeepAlives: true,
	}}}, err
}

func (p *peer) String() string { return p.ref }

// call lets use read a reply that is a success.
func (p *peer) call(ctx context.Context, method, suffix string, body io.Reader, use func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, method, "https://"+p.host+p.path+suffix, body)
	if err != nil {
		return err
	}
	response, err := p.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return use(response.Body)
	}
	var refusal api.ErrorResponse
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&refusal) != nil || refusal.Error == nil {
		return fmt.Errorf("it answered %d, and not as a node does", response.StatusCode)
	}
	return refusal.Error
}

func (p *peer) explain(code api.Code, err error) error {
	if err == nil || api.AsError(err).Code != api.CodeInternal {
		return err
	}
	return api.NewError(code, "no whole answer from "+p.host, err.Error(),
		"Check that node's --peer-addr, and that one CA signed both certificates, that one for this host name. What has arrived is not sent twice.")
}

func (p *peer) Manifest(ctx context.Context) (m store.Manifest, _ error) {
	err := p.call(ctx, http.MethodGet, "", nil, func(r io.Reader) (err error) {
		var encoded []byte
		m, encoded, err = readManifest(r)
		p.count(encoded)
		return err
	})
	return m, p.explain(api.CodePullFailed, err)
}

func readManifest(r io.Reader) (store.Manifest, []byte, error) {
	encoded, err := io.ReadAll(io.LimitReader(r, backend.MaxObject))
	if err != nil {
		return store.Manifest{}, nil, err
	}
	m, err := store.DecodeManifest(encoded)
	return m, encoded, err
}

func (p *peer) Fetch(ctx context.Context, ids []store.ID, got Sink) error {
	wanted := map[store.ID]bool{}
	for _, id := range ids {
		wanted[id] = true
	}
	return p.explain(api.CodePullFailed, image.Retry(ctx, func() error {
		ids = slices.DeleteFunc(ids, func(id store.ID) bool { return !wanted[id] })
		return p.call(ctx, http.MethodPost, chunksRoute, bytes.NewReader(encodeIDs(ids)), func(r io.Reader) error {
			return readChunks(r, func(id store.ID, compressed []byte) error {
				if !wanted[id] {
					return errors.New("it sent a chunk that was not asked for")
				}
				delete(wanted, id)
				p.count(compressed)
				return got(id, compressed)
			})
		})
	}))
}

func (p *peer) Publish(ctx context.Context, m store.Manifest, read Reader) error {
	encoded, err := m.Encode()
	for round := 0; err == nil; round++ {
		var missing []store.ID
		p.count(encoded)
		err = p.call(ctx, http.MethodPut, "", bytes.NewReader(encoded), func(r io.Reader) (err error) { missing, err = readIDs(r); return err })
		switch {
		case err != nil:
		case len(missing) == 0:
			return nil
		case round == Rounds:
			err = errors.New("it keeps asking for chunks")
		default:
			err = p.send(ctx, missing, read)
		}
	}
	return p.explain(api.CodePushFailed, err)
}

func (p *peer) send(ctx context.Context, ids []store.ID, read Reader) error {
	body, w := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		w.CloseWithError(writeChunks(ctx, w, ids, func(ctx context.Context, id store.ID) ([]byte, error) {
			compressed, err := read(ctx, id)
			p.count(compressed)
			return compressed, err
		}))
	}()
	defer func() { body.Close(); <-written }()
	return p.call(ctx, http.MethodPut, chunksRoute, body, func(io.Reader) error { return nil })
}
