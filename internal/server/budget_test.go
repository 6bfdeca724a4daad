package server

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/test/fuzztest"
)

// slowCreates is a test double of a service whose creates wait until proceed is closed.
type slowCreates struct {
	service.Service
	begun   atomic.Int64
	proceed chan struct{}
}

func (s *slowCreates) Create(context.Context, api.CreateRequest) (api.Sandbox, error) {
	s.begun.Add(1)
	<-s.proceed
	return api.Sandbox{}, nil
}

func TestTenLargeBodiesAreNotHeldAtOnce(t *testing.T) {
	const size = 31 << 20
	padding := strings.Repeat(" ", 64<<10)
	synctest.Test(t, func(t *testing.T) {
		backend := &slowCreates{proceed: make(chan struct{})}
		handler, known := newHandler(t, backend, Options{Token: "operator"})
		otherOrg, err := known.Create(api.KeyRequest{Org: "other"}, nil)
		require.NoError(t, err)

		var calls sync.WaitGroup
		create := func(token string, size int64) {
			request := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/v1/sandboxes", io.LimitReader(&fuzztest.Flood{Head: "{}", Unit: padding}, size))
			request.ContentLength = size
			request.Header.Set("Authorization", "Bearer "+token)
			calls.Go(func() {
				reply := httptest.NewRecorder()
				handler.ServeHTTP(reply, request)
				assert.Equal(t, http.StatusCreated, reply.Code, reply.Body)
			})
			synctest.Wait()
		}
		for range 10 {
			create("operator", size)
		}
		assert.EqualValues(t, 4, backend.begun.Load(), "the others wait, unread")
		create("operator", 2)
		assert.EqualValues(t, 5, backend.begun.Load(), "a small request does not wait")
		create(otherOrg.Token, size)
		assert.EqualValues(t, 6, backend.begun.Load(), "another org does not wait")
		close(backend.proceed)
		calls.Wait()
	})
}
