package server

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/api"
)

func TestRoutesMatchTheOpenAPIDocument(t *testing.T) {
	var document struct {
		Paths map[string]map[string]any
	}
	require.NoError(t, yaml.Unmarshal(api.OpenAPI, &document))
	// Both map each route to whether it is open without a token.
	documented, served := map[string]bool{}, map[string]bool{}
	for path, item := range document.Paths {
		for method, value := range item {
			// A path's other keys, such as its parameters, are not objects.
			if operation, isOperation := value.(map[string]any); isOperation {
				security, overridden := operation["security"].([]any)
				documented[strings.ToUpper(method)+" "+path] = overridden && len(security) == 0
			}
		}
	}
	for _, r := range new(server).routes(nil) {
		if r.pattern == portRoute {
			r.pattern = "GET " + strings.Replace(r.pattern, "...", "", 1)
		}
		served[r.pattern] = r.access == anyone
	}
	require.Equal(t, documented, served)
}
