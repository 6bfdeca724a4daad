package interpreter

import (
	"embed"
	"encoding/json"
	"fmt"
	"hash"
	"maps"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/internal/guest/protocol"
)

// driverDir is in memory, so that an interpreter also starts when the disk is full.
const driverDir = protocol.MemoryDir

//go:embed drivers/*.py drivers/*.js drivers/*.sh drivers/cell
var drivers embed.FS

// HashDrivers adds the source of every driver to a hash.
func HashDrivers(digest hash.Hash) {
	files, _ := drivers.ReadDir("drivers") // they are embedded
	for _, file := range files {
		source, _ := drivers.ReadFile("drivers/" + file.Name())
		digest.Write(source)
	}
}

// language says how to start one kind of interpreter, and how to hand it a cell.
type language struct {
	// programs lists the executables that can run the driver, in order of preference.
	programs []string
	// options go on the program's command line, before the driver.
	options string
	// files are the driver's files, which are written to driverDir. The program runs the first file.
	files  []string
	encode func(cell) []byte
	// wantsReseed is set if the driver needs SIGURG when its guest is copied, to reseed its random number generators.
	wantsReseed bool
}

func findLanguage(name string) (language, bool) {
	found, known := map[string]language{
		"python": {
			programs: []string{"python", "python3"},
			files:    []string{"mitos_interpreter.py", "mitos_notebook.py", "mitos_display.py", "mitos_ipython.py", "mitos_loop.py"},
			encode:   encodeJSON, wantsReseed: true,
		},
		"javascript": {
			programs: []string{"node", "nodejs"}, options: "--expose-internals", // imports.js uses Node's own parser
			files: []string{"interpreter.js", "imports.js"}, encode: encodeJSON,
		},
		"shell": {programs: []string{"bash", "sh"}, files: []string{"interpreter.sh", "mitos_shell.sh", "cell"}, encode: encodeShell},
	}[name]
	return found, known
}

// launcher returns the shell script that starts the driver.
// The driver reads cells on descriptor 3. Descriptors 4 and 5 are copies of stdout and stderr that a cell will not redirect.
func (l language) launcher() string {
	return fmt.Sprintf(`for program in %s; do
  command -v $program > /dev/null && exec $program %s %s 3<&0 4>&1 5>&2 < /dev/null
done
echo "the image has no %s on its PATH" >&2
exit 127`, strings.Join(l.programs, " "), l.options, driverDir+l.files[0], l.programs[0])
}

// cell is the request that a driver is sent. Stored snapshots contain old drivers, so fields may be added, but none may change its meaning.
type cell struct {
	// Mark is a random string. Each frame of the reply begins with a NUL byte and the mark.
	Mark string `json:"mark"`
	Code string `json:"code"`
	// SandboxEnv is the sandbox's environment, which may not have been known when the driver started.
	// The driver sets a variable only when its value differs from the value in the previous cell.
	SandboxEnv map[string]string `json:"sandbox_env,omitempty"`
	Env        map[string]string `json:"env,omitempty"`
}

// Both encodings begin a request with a newline. It ends any earlier request that a fork or a crash left incomplete.

func encodeJSON(c cell) []byte {
	line, _ := json.Marshal(c) // cannot fail
	return slices.Concat([]byte("\n"), line, []byte("\n"))
}

var shellName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

// encodeShell encodes a cell as one line of shell, since a shell cannot parse JSON. The closing comment shows that the line is complete.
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

// HasStartupVariable reports whether env has a variable that Python reads only at startup, so that a running interpreter would not notice it.
func HasStartupVariable(env map[string]string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(env)), startupVariable.MatchString)
}
