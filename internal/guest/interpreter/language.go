package interpreter

import (
	"embed"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/internal/guest/protocol"
)

// driverDir is in memory, so that an interpreter also starts when the disk is full.
const driverDir = protocol.MemoryDir

//go:embed drivers/*.py drivers/*.js drivers/*.sh
var drivers embed.FS

// language says how to start one kind of interpreter, and how to hand it a cell.
type language struct {
	// programs are tried in order.
	programs []string
	// files are put in driverDir. The program runs the first.
	files  []string
	encode func(cell) []byte
	// signalled says that the driver wants SIGURG when its guest is copied.
	signalled bool
}

func findLanguage(name string) (language, bool) {
	found, known := map[string]language{
		"python":     {[]string{"python", "python3"}, []string{"mitos_interpreter.py", "mitos_display.py"}, encodeJSON, true},
		"javascript": {[]string{"node", "nodejs"}, []string{"interpreter.js"}, encodeJSON, false},
		"shell":      {[]string{"bash", "sh"}, []string{"interpreter.sh"}, encodeShell, false},
	}[name]
	return found, known
}

// launcher gives the driver its cells on descriptor 3, and copies of its outputs on 4 and 5 that no cell will redirect.
func (l language) launcher() string {
	return fmt.Sprintf(`for program in %s; do
  command -v $program > /dev/null && exec $program %s 3<&0 4>&1 5>&2 < /dev/null
done
echo "the image has no %s on its PATH" >&2
exit 127`, strings.Join(l.programs, " "), driverDir+l.files[0], l.programs[0])
}

// cell is what a driver is sent. Snapshots hold drivers, so fields may be added, and none may change its meaning.
type cell struct {
	// Mark follows a NUL byte at the start of each frame of the reply.
	Mark string `json:"mark"`
	Code string `json:"code"`
	// SandboxEnv may not have been known when the driver started. A value is set when it differs from the last one sent.
	SandboxEnv map[string]string `json:"sandbox_env,omitempty"`
	Env        map[string]string `json:"env,omitempty"`
}

// A request begins with a newline, which ends any that a fork or a crash has cut short.

func encodeJSON(c cell) []byte {
	line, _ := json.Marshal(c) // cannot fail
	return slices.Concat([]byte("\n"), line, []byte("\n"))
}

var shellName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// encodeShell writes one line of shell, since a shell cannot read JSON. The closing comment shows that it is whole.
func encodeShell(c cell) []byte {
	quote := func(text string) string {
		return "'" + strings.NewReplacer("'", `'\''`, "\n", `'"$_mitos_newline"'`).Replace(text) + "'"
	}
	calls := func(function string, env map[string]string) (text string) {
		for name, value := range env {
			if shellName.MatchString(name) {
				text += fmt.Sprintf("; %s %s %s", function, name, quote(value))
			}
		}
		return text
	}
	line := fmt.Sprintf("\n_mitos_mark=%s _mitos_code=%s", c.Mark, quote(c.Code))
	line += calls("_mitos_keep", c.SandboxEnv) + calls("_mitos_lend", c.Env)
	return []byte(line + " #" + c.Mark + "\n")
}

var startupVariable = regexp.MustCompile(`^(PATH|HOME|LANG|TZ|(PYTHON|LD_|LC_|MALLOC_).*)$`)

// ReadAtStart reports whether env holds a variable that a Python which already runs would not notice.
func ReadAtStart(env map[string]string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(env)), startupVariable.MatchString)
}
