package client

import (
	"context"
	"encoding/json"
	"net/http"

	"mitos.run/mitos/api"
)

// RunCode runs a cell in a stateful interpreter. An exception in the cell is part of the result, not an error.
// If handle is not nil, it receives output and display events as they arrive.
func (s *Sandbox) RunCode(ctx context.Context, request api.CodeRequest, handle func(api.Event) error) (result api.CodeResult, err error) {
	if handle == nil {
		return call[api.CodeResult](ctx, s.client, http.MethodPost, s.path+"/code", request)
	}
	last, err := s.client.stream(ctx, http.MethodPost, s.path+"/code/stream", request, handle)
	if err != nil {
		return result, err
	}
	if err := json.Unmarshal(last.Result, &result); err != nil {
		return result, s.client.connectionError(ctx, err)
	}
	return result, nil
}

// InterruptCode interrupts an interpreter's running cell, if there is one.
func (s *Sandbox) InterruptCode(ctx context.Context, interpreter api.CodeContext) error {
	return s.client.do(ctx, http.MethodPost, s.path+"/code/interrupt", interpreter)
}

// ResetCode ends an interpreter. The next cell starts a new one.
func (s *Sandbox) ResetCode(ctx context.Context, interpreter api.CodeContext) error {
	return s.client.do(ctx, http.MethodPost, s.path+"/code/reset", interpreter)
}

// CodeContexts lists the running interpreters.
func (s *Sandbox) CodeContexts(ctx context.Context) ([]api.CodeContext, error) {
	list, err := call[api.CodeContextList](ctx, s.client, http.MethodGet, s.path+"/code/contexts", nil)
	return list.Contexts, err
}
