// Package layers checks that the folders of internal/ import each other only as docs/architecture.md says.
package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const internalDir = "../../internal"

// layers lists the folders of internal/ from the top down. A folder may import its own layer, and those below it.
var layers = [][]string{
	{"daemon", "kube"}, {"cli", "mcp"}, {"connect"}, {"server"}, {"engine"}, {"service"}, {"workspace"}, {"template"},
	{"vm"}, {"network"}, {"guest"}, {"vmm"}, {"storage"}, {"telemetry"}, {"util"},
}

// layerOf returns the index in layers of a path below internal/, or -1.
func layerOf(path string) int {
	folder, _, _ := strings.Cut(path, "/")
	return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, folder) })
}

func TestImportsPointDown(t *testing.T) {
	require.NoError(t, fs.WalkDir(os.DirFS(internalDir), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || filepath.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		require.NotEqual(t, -1, layerOf(name), "%s is in no layer", name)
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(internalDir, name), nil, parser.ImportsOnly)
		require.NoError(t, err)
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			if below, internal := strings.CutPrefix(imported, "mitos.run/mitos/internal/"); internal {
				assert.GreaterOrEqual(t, layerOf(below), layerOf(name), "%s imports %s, which is in a higher layer", name, below)
			}
		}
		return nil
	}))
}
