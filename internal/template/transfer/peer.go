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

// peer is the Remote for a template, a checkpoint or a workspace on another node.
type peer struct {
	meter
	ref, host, path string
	client          *http.Client
}

func (r Remotes) openPeer(ref string, access Access) (Remote, error) {
	host, template, _ := strings.Cut(strings.TrimPrefix(ref, api.PeerScheme), "/")
	_, _, portErr := net.SplitHostPort(host)
	switch {
	case access.Org != "":
		return nil, api.NewError(api.CodeForbidden, "the request was refused", "only the operator moves templates between nodes", "Use a registry, or the server's store.")
	case portErr != nil || strings.ContainsAny(host, "@?#") || api.CheckQualifiedName(template) != nil:
		return nil, api.Invalid("reference", "it does not name a node and a template", "Give "+api.PeerScheme+"HOST:PORT/NAME, where HOST:PORT is the node's --peer-addr.")
	}
	return r.Peer(host, Templates, template)
}

// Peer opens a template, a checkpoint or a workspace on another node. Only a template can be published to a peer.
func (r Remotes) Peer(host string, kind Kind, name string) (Remote, error) {
	if r.Identity == nil {
		return nil, api.Invalid("reference", "it names a node, but this node has no certificate for connecting to peers", "Start forkd with --peer-tls.")
	}
	secure, err := r.Identity.config()
	// A peer is silent for a long time while it builds a snapshot. So keep-alive probes, and not a deadline, detect a lost connection.
	dialer := &net.Dialer{Timeout: 10 * time.Second, KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 15 * time.Second, Interval: 5 * time.Second, Count: 6}}
	return &peer{ref: api.PeerScheme + host + "/" + name, host: host, path: kind.route() + url.PathEscape(name), client: &http.Client{Transport: &http.Transport{
		DialContext: dialer.DialContext, TLSClientConfig: secure, TLSHandshakeTimeout: 10 * time.Second, DisableKeepAlives: true,
	}}}, err
}

func (p *peer) String() string { return p.ref }

// call sends a request to the peer. If the peer answers with success, call passes the body to use.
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
		return fmt.Errorf("it answered with status %d, and its reply is not that of a mitos node", response.StatusCode)
	}
	return refusal.Error
}

func (p *peer) explain(code api.Code, err error) error {
	if err == nil || api.AsError(err).Code != api.CodeInternal {
		return err
	}
	return api.NewError(code, "no complete answer from "+p.host, err.Error(),
		"Check the peer's --peer-addr, that one CA signed both nodes' certificates, and that the peer's is for this host name. Data that has already arrived is not sent again.")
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
