//go:build sdk

package sdk

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"mitos.run/mitos/test/manual"
	"mitos.run/mitos/test/sdkbed"
)

// shellPrelude comes before each shell example.
// It runs forkd in the background, as if the reader had started it in another terminal.
const shellPrelude = `set -eo pipefail
forkd() {
  mitos daemon stop
  command forkd "$@" > forkd.log 2>&1 < /dev/null &
  until grep -q 'msg=serving ' forkd.log; do kill -0 $! || { cat forkd.log; exit 1; }; sleep 0.1; done
}
`

// pythonRunner runs a Python example, which may use await at its top level, as in a notebook.
const pythonRunner = `import ast, asyncio, sys
waiting = eval(compile(sys.argv[1], "example", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), {"__name__": "__main__"})
if waiting: asyncio.run(waiting)`

// pageRunner runs the examples of one page. It has its own folder and local daemon, in a network that has only loopback.
type pageRunner struct {
	dir, python string
	env, enter  []string
}

func TestTheManualsExamples(t *testing.T) {
	sdks := sdkbed.Bed(t.TempDir())
	python, err := sdks.InstallPlainPython(t.Context())
	require.NoError(t, err)
	require.NoError(t, sdks.InstallTypeScript(t.Context()))
	for _, page := range manual.Pages(checkout(t, ".")) {
		examples, err := manual.Read(page)
		require.NoError(t, err)
		if len(examples) == 0 {
			continue
		}
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			r := pageRunner{dir: t.TempDir(), python: python, enter: loopbackOnlyNetwork(t), env: bed.Command(t.Context(), newHome(t), "mitos").Env}
			r.env = append(r.env, "PATH="+bed.Bin+":"+os.Getenv("PATH"), "MITOS_ALLOW_EMULATION=true", "no_proxy=*")
			require.NoError(t, os.Symlink(filepath.Join(sdks.Project(), "node_modules"), filepath.Join(r.dir, "node_modules")))
			for _, example := range examples {
				t.Run(fmt.Sprint("line ", example.Line), func(t *testing.T) { r.runExample(t, example) })
			}
		})
	}
}

var fileName = regexp.MustCompile(`^# (\S+)\n`)

func (r pageRunner) runExample(t *testing.T, example manual.Example) {
	var check, start []string
	switch example.Language {
	case "sh":
		r.checkFlags(t, example.Code)
		check, start = []string{"bash", "-nc", example.Code}, []string{"bash", "-c", shellPrelude + example.Program()}
	case "python":
		check, start = []string{r.python, "-c", "import ast, sys; ast.parse(sys.argv[1])", example.Code}, []string{r.python, "-c", pythonRunner, example.Program()}
	case "js", "ts":
		require.NoError(t, os.WriteFile(filepath.Join(r.dir, "example.mjs"), []byte(example.Program()), 0o600))
		check, start = []string{"node", "--check", "example.mjs"}, []string{"node", "example.mjs"}
	case "json":
		require.True(t, json.Valid([]byte(example.Code)))
	case "yaml", "dockerfile":
		if example.Language == "yaml" {
			var err error
			for documents := yaml.NewDecoder(strings.NewReader(example.Code)); err == nil; {
				err = documents.Decode(new(any))
			}
			require.ErrorIs(t, err, io.EOF)
		}
		// A block whose first line is a comment with a file's name is saved as that file, for a later block to use.
		if name := fileName.FindStringSubmatch(example.Code); name != nil {
			require.NoError(t, os.WriteFile(filepath.Join(r.dir, name[1]), []byte(example.Code), 0o600))
		}
	default:
		require.Contains(t, []string{"", "console"}, example.Language, "no test knows this language")
	}
	if check != nil && example.NotRun != "" {
		run(t, r.dir, r.env, check...)
	} else if check != nil {
		output := run(t, r.dir, r.env, slices.Concat(r.enter, start)...)
		for _, expected := range example.Prints {
			assert.Contains(t, output, expected)
		}
	}
}

var (
	ourCommand = regexp.MustCompile(`(?m)(?:^|[ (])((?:mitos|forkd|mitos-mcp)(?: [a-z]+)*)( [^|#\n)']*)?`)
	longFlag   = regexp.MustCompile(` (--[a-z-]+)`)
)

// checkFlags checks each long flag in a script against the command's help. This also covers examples that cannot be run.
func (r pageRunner) checkFlags(t *testing.T, script string) {
	for _, found := range ourCommand.FindAllStringSubmatch(strings.ReplaceAll(script, "mitos daemon start --", "forkd"), -1) {
		words := strings.Fields(found[1])
		if flags := longFlag.FindAllStringSubmatch(found[2], -1); flags != nil && (len(words) > 1 || words[0] != "mitos") {
			if words[0] == "mitos" {
				words = slices.Insert(words, 1, "help")
			} else {
				words = append(words[:1], "--help")
			}
			help, _ := exec.CommandContext(t.Context(), filepath.Join(bed.Bin, words[0]), words[1:]...).CombinedOutput()
			for _, flag := range flags {
				assert.Contains(t, string(help), flag[1]+" ", found[0])
			}
		}
	}
}
