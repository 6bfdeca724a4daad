package routes

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// sdk says how to find the operations that an SDK's source calls. An SDK has no paths of its own. It passes an
// operation's id to a method of its Resource class, which looks the path up in the generated route table.
type sdk struct {
	folder, extension string
	comment           *regexp.Regexp
	// call matches a call of such a method. Its group is the operation's id.
	call *regexp.Regexp
}

var (
	python = sdk{
		folder: "../../sdk/python/src", extension: ".py",
		comment: regexp.MustCompile(`(?s:""".*?""")|(?m:(^|\s)#.*)`),
		call:    regexp.MustCompile(`\.(?:call|path)\(\s*"(\w+)"`),
	}
	typeScript = sdk{
		folder: "../../sdk/typescript/src", extension: ".ts",
		comment: regexp.MustCompile(`(?ms:^\s*/\*.*?\*/)|(?m:(^|\s)//.*)`),
		call:    regexp.MustCompile(`\.(?:call|callIdempotently|do|doInOrder|open|path)\(\s*"(\w+)"`),
	}
)

func (s sdk) operations(t *testing.T) (called []string) {
	files := os.DirFS(s.folder)
	require.NoError(t, fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != s.extension || strings.Contains(name, "generated") {
			return err
		}
		source, err := fs.ReadFile(files, name)
		called = append(called, s.callsIn(string(source))...)
		return err
	}))
	return called
}

func (s sdk) callsIn(source string) (called []string) {
	for _, match := range s.call.FindAllStringSubmatch(s.comment.ReplaceAllString(source, ""), -1) {
		called = append(called, match[1])
	}
	return called
}

func TestOnlyACallCountsAsAMethod(t *testing.T) {
	assert.Equal(t, []string{"real"}, python.callsIn(`
"""resource.call("inDocstring")"""
# resource.call("inComment")
user.section("exec")
resource.call(
    "real", body)`))
	assert.Equal(t, []string{"real"}, typeScript.callsIn(`
/** resource.call("inDoc") */
// resource.call("inComment");
user.section("exec");
this.#self.do("real", { json });`))
}
