package e2b

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/api"
)

func TestALostSandboxLooksGoneAndOnlyAKillEndsIt(t *testing.T) {
	n := newNode(api.Sandbox{Phase: api.PhaseLost})
	n.refusal = api.NewError(api.CodeSandboxLost, "the sandbox's VM has ended", "the guest rebooted", "Boot it.")
	s := startServer(t, n)
	for route, body := range map[string]string{
		"/connect": `{"timeout": 1, "memory": false}`, "/resume": "{}", "/pause": "{}", "/timeout": `{"timeout": 1}`, "/refreshes": "{}", "/fork": "{}",
	} {
		assert.Equal(t, http.StatusNotFound, s.control(t, route, body), route)
	}
	untouched, err := n.Get(t.Context(), testID)
	assert.NoError(t, err)
	assert.Equal(t, api.Sandbox{ID: testID, Phase: api.PhaseLost}, untouched)
	assert.False(t, n.terminated)

	reply := httptest.NewRecorder()
	s.handler.ServeHTTP(reply, httptest.NewRequestWithContext(t.Context(), http.MethodDelete, "/sandboxes/"+testID, nil))
	assert.Equal(t, http.StatusNoContent, reply.Code)
	assert.True(t, n.terminated)
}
