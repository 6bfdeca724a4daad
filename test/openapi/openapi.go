// Package openapi lets a test check HTTP replies against api/openapi.yaml. The program test/tools/openapicheck does the checking.
package openapi

import (
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"testing"

	"mitos.run/mitos/test/testbed"
)

// Checker checks replies. It is safe for concurrent use.
type Checker struct {
	mu   sync.Mutex
	tool testbed.Tool
}

// Start returns a Checker that lasts until the test ends. It fails the test if the document itself is not valid.
func Start(t *testing.T) *Checker {
	t.Helper()
	return &Checker{tool: testbed.StartTool(t, "openapicheck")}
}

// Check returns an error if a reply's status, headers or body are not as documented. It passes any reply from an undocumented route.
func (c *Checker) Check(request *http.Request, response *http.Response, body []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	reply := map[string]any{"Method": request.Method, "URL": request.URL.String(), "Status": response.StatusCode, "Header": response.Header, "Body": body}
	if err := json.NewEncoder(c.tool.Stdin).Encode(reply); err != nil {
		return err
	}
	line, err := c.tool.Stdout.ReadBytes('\n')
	if err != nil {
		return err
	}
	var mismatch string
	if err := json.Unmarshal(line, &mismatch); err != nil || mismatch == "" {
		return err
	}
	return errors.New(mismatch)
}
