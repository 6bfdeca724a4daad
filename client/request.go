package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/version"
)

// open sends a request, and returns the reply if it is a success. The body is sent as JSON, unless it is an io.Reader.
func (c *Client) open(ctx context.Context, method, path string, body any) (*http.Response, error) {
	content, isRaw := body.(io.Reader)
	mediaType := "application/octet-stream"
	if body != nil && !isRaw {
		encoded, err := json.Marshal(body)
		if err != nil {
			return nil, api.AsError(err)
		}
		content, mediaType = bytes.NewReader(encoded), "application/json"
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, content)
	if err != nil {
		return nil, api.AsError(err)
	}
	request.Header.Set("Accept", "application/json, "+api.EventStream)
	request.Header.Set("User-Agent", "mitos-go/"+version.String())
	if body != nil {
		request.Header.Set("Content-Type", mediaType)
	}
	if key := idempotencyKey(body); key != "" {
		request.Header.Set(api.IdempotencyHeader, key)
	}
	c.authorize(request.Header)
	response, err := c.http.Do(request)
	if err != nil {
		return nil, c.connectionError(ctx, err)
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return response, nil
	}
	return nil, c.responseError(ctx, response)
}

// call sends a request and decodes its JSON reply. It reports any progress events that come before the reply.
func call[Reply any](ctx context.Context, c *Client, method, path string, body any) (reply Reply, err error) {
	response, err := c.open(ctx, method, path, body)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	var content io.Reader = response.Body
	switch {
	case response.StatusCode == http.StatusNoContent:
		return reply, nil
	case response.Header.Get("Content-Type") == api.EventStream:
		last, err := c.events(ctx, response.Body, func(event api.Event) error { c.progress(event.Message); return nil })
		if err != nil {
			return reply, err
		}
		content = bytes.NewReader(last.Result)
	}
	if err := json.NewDecoder(content).Decode(&reply); err != nil {
		return reply, c.connectionError(ctx, err)
	}
	return reply, nil
}

// do is like call, for a request whose reply has no body.
func (c *Client) do(ctx context.Context, method, path string, body any) error {
	_, err := call[struct{}](ctx, c, method, path, body)
	return err
}

// stream sends a request whose reply is events.
func (c *Client) stream(ctx context.Context, method, path string, body any, handle func(api.Event) error) (last api.Event, err error) {
	response, err := c.open(ctx, method, path, body)
	if err != nil {
		return last, err
	}
	defer response.Body.Close()
	return c.events(ctx, response.Body, handle)
}

// events calls handle with each event of a stream except the last, which it returns.
func (c *Client) events(ctx context.Context, stream io.Reader, handle func(api.Event) error) (api.Event, error) {
	for decoder := json.NewDecoder(stream); ; {
		var event api.Event
		if err := decoder.Decode(&event); err != nil {
			return event, c.connectionError(ctx, err)
		}
		if event.Error != nil {
			return event, event.Error
		}
		if event.Type == api.EventResult || event.Exit != nil {
			return event, nil
		}
		if err := handle(event); err != nil {
			return event, err
		}
	}
}

// download copies a reply's body to w.
func (c *Client) download(ctx context.Context, path string, w io.Writer) error {
	response, err := c.open(ctx, http.MethodGet, path, nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err = io.Copy(w, response.Body); errors.Is(err, io.ErrUnexpectedEOF) {
		return c.connectionError(ctx, err)
	}
	return err
}

// idempotencyKey returns the key for a create or a fork, and "" for any other request.
// Package http resends a request that has a key if a reused connection turns out to be dead.
func idempotencyKey(body any) string {
	switch request := body.(type) {
	case api.CreateRequest:
		return cmp.Or(request.IdempotencyKey, rand.Text())
	case api.ForkRequest:
		return cmp.Or(request.IdempotencyKey, rand.Text())
	}
	return ""
}
