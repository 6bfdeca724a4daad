package firecracker

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"mitos.run/mitos/internal/util/unixsock"
)

const (
	// apiTimeout allows for a full snapshot of a large guest.
	apiTimeout = 5 * time.Minute
	maxReply   = 64 << 10
)

var errRejected = errors.New("rejected")

// object is a JSON object of Firecracker's API.
type object = map[string]any

type request struct {
	method, path string
	body         object
}

func put(path string, body object) request { return request{http.MethodPut, path, body} }

func setState(state string) request { return request{http.MethodPatch, "/vm", object{"state": state}} }

// apiClient calls Firecracker's HTTP API, on a Unix socket.
type apiClient struct {
	*http.Client
	// life ends with close, which also fails the requests that are under way.
	life   context.Context
	cancel context.CancelFunc
}

func newAPIClient(socket string) apiClient {
	life, cancel := context.WithCancel(context.Background())
	return apiClient{life: life, cancel: cancel, Client: &http.Client{
		Timeout:       apiTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DisableCompression: true, MaxResponseHeaderBytes: maxReply,
			DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return unixsock.DialNoFollow(ctx, socket) },
		},
	}}
}

func (c apiClient) close() {
	c.cancel()
	c.CloseIdleConnections()
}

func (c apiClient) send(r request) error {
	_, err := c.exchange(r)
	return err
}

// state returns "Running", "Paused" or "Not started".
func (c apiClient) state() (string, error) {
	reply, err := c.exchange(request{method: http.MethodGet, path: "/"})
	return reply.State, err
}

type reply struct {
	State string `json:"state"`
	Fault string `json:"fault_message"`
}

func (c apiClient) exchange(r request) (answer reply, err error) {
	var body []byte
	if r.body != nil {
		if body, err = json.Marshal(r.body); err != nil {
			return answer, err
		}
	}
	call, err := http.NewRequestWithContext(c.life, r.method, "http://localhost"+r.path, bytes.NewReader(body))
	if err != nil {
		return answer, err
	}
	response, err := c.Do(call)
	if err != nil {
		return answer, err
	}
	defer response.Body.Close()
	_ = json.NewDecoder(io.LimitReader(response.Body, maxReply)).Decode(&answer) // most replies have no body
	if response.StatusCode >= http.StatusMultipleChoices {
		return answer, fmt.Errorf("%s %s was %w by Firecracker: %.1000s", r.method, r.path, errRejected, answer.Fault)
	}
	return answer, nil
}
