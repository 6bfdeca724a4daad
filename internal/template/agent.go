package template

import (
	"bytes"
	"crypto/sha256"
	"debug/elf"
	"encoding/hex"
	"fmt"
	"os"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/interpreter"
	"mitos.run/mitos/internal/util/sibling"
)

const agentProgram = "mitos-agent"

// Agent is the program that becomes each guest's init.
type Agent struct {
	program []byte
	// id identifies the program together with the interpreters' drivers, because a template's snapshot has both running.
	id string
}

// FindAgent loads the agent that was installed with this program.
func FindAgent() (Agent, error) {
	path, err := sibling.Find(agentProgram)
	if err != nil {
		return Agent{}, err
	}
	return LoadAgent(path)
}

// LoadAgent loads the agent at path.
func LoadAgent(path string) (Agent, error) {
	program, err := os.ReadFile(path)
	if err != nil {
		return Agent{}, err
	}
	if parsed, err := elf.NewFile(bytes.NewReader(program)); err != nil || parsed.Section(".interp") != nil {
		return Agent{}, api.NewError(api.CodeSetupFailed, "the agent cannot run in a guest", fmt.Sprintf("%s is not a static executable", path),
			"Build it with CGO_ENABLED=0, and without -race or -buildmode=pie.")
	}
	digest := sha256.New()
	digest.Write(program)
	interpreter.HashDrivers(digest)
	return Agent{program, hex.EncodeToString(digest.Sum(nil)[:8])}, nil
}
