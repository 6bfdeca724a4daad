package e2b

// This file has the routes for code contexts. A context is the SDKs' name for one interpreter in a guest.

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/util/bounded"
)

const (
	// contextsDir is a folder in the guest, with a file for each context that was created. The folder is in the guest's memory.
	// So a fork or a pause keeps it together with the interpreters, and a reboot loses both.
	contextsDir    = "/dev/.mitos/e2b-contexts/"
	maxContextFile = 8 << 10
	maxContexts    = 256
)

// codeContext is an interpreter as the SDKs see it. A language's default context has the language as its id, and has no file.
type codeContext struct {
	ID       string `json:"id"`
	Language string `json:"language"`
	Cwd      string `json:"cwd"`
}

// languages maps the SDKs' names for languages to mitos's names.
func languages() map[string]string {
	return map[string]string{"python": api.LanguagePython, "javascript": api.LanguageJavaScript, "js": api.LanguageJavaScript, "bash": api.LanguageShell}
}

func defaultContext(language string) (codeContext, error) {
	language = strings.ToLower(cmp.Or(language, "python"))
	if languages()[language] == "" {
		return codeContext{}, unsupported(fmt.Sprintf("the language %.40q", language), "Use python, javascript or bash, or run it as a command.")
	}
	return codeContext{ID: language, Language: language}, nil
}

func (c codeContext) native() api.CodeContext {
	native := api.CodeContext{Language: languages()[c.Language]}
	if c.ID != c.Language {
		native.Context = c.ID
	}
	return native
}

func (call *sandboxCall) findContext(id string) (found codeContext, err error) {
	if languages()[id] != "" {
		return defaultContext(id)
	}
	missing := api.NewError(api.CodeNotFound, fmt.Sprintf("context %.80q not found", id), "", "Create a new context.")
	if api.CheckName(id) != nil {
		return found, missing
	}
	text := bounded.Buffer{Limit: maxContextFile}
	if err = call.guest.ReadFile(call.Context(), contextsDir+id, &text); err != nil && !api.HasCode(err, api.CodeNotFound) {
		return found, err
	} else if json.Unmarshal(text.Bytes, &found) != nil || found.ID != id {
		return found, missing
	}
	return found, nil
}

// startInterpreter starts a context's interpreter, by running an empty cell.
func (call *sandboxCall) startInterpreter(c codeContext) error {
	_, err := service.RunCode(call.Context(), call.guest, api.CodeRequest{CodeContext: c.native(), Cwd: c.Cwd}, func(api.Event) error { return nil })
	return err
}

func createContext(call *sandboxCall) error {
	var request codeContext
	if err := decode(call.Call, &request); err != nil {
		return err
	}
	made, err := defaultContext(request.Language)
	if err != nil {
		return err
	}
	made.ID = "ctx-" + strings.ToLower(rand.Text())
	if made.Cwd, err = call.absolute(call.Context(), request.Cwd); err != nil {
		return err
	}
	text, _ := json.Marshal(made) // cannot fail
	if err := call.guest.Mkdir(call.Context(), made.Cwd, ""); err != nil {
		return err
	}
	if err := call.startInterpreter(made); err != nil {
		return err
	}
	if err := call.guest.WriteFile(call.Context(), contextsDir+made.ID, api.FileOptions{User: "root"}, bytes.NewReader(text)); err != nil {
		return err
	}
	return call.Reply(http.StatusOK, made)
}

func listContexts(call *sandboxCall) error {
	running, err := call.guest.CodeContexts(call.Context())
	if err != nil {
		return err
	}
	home, err := call.absolute(call.Context(), "")
	if err != nil {
		return err
	}
	files, err := call.guest.ReadDir(call.Context(), contextsDir)
	if err != nil && !api.HasCode(err, api.CodeNotFound) {
		return err
	}
	contexts := []codeContext{}
	for _, interpreter := range running {
		if interpreter.Context == "default" {
			language := strings.Replace(interpreter.Language, api.LanguageShell, "bash", 1)
			contexts = append(contexts, codeContext{language, language, home})
		}
	}
	for _, file := range files[:min(len(files), maxContexts)] {
		if found, err := call.findContext(file.Name); err == nil {
			contexts = append(contexts, found)
		}
	}
	return call.Reply(http.StatusOK, contexts)
}

// resetContext ends the interpreter of the context that the request's path names.
func (call *sandboxCall) resetContext() (codeContext, error) {
	found, err := call.findContext(call.PathValue("context"))
	if err == nil {
		err = call.guest.ResetCode(call.Context(), found.native())
	}
	return found, err
}

func restartContext(call *sandboxCall) error {
	found, err := call.resetContext()
	if err == nil {
		err = call.startInterpreter(found)
	}
	return call.Done(err)
}

func removeContext(call *sandboxCall) error {
	found, err := call.resetContext()
	if err == nil && found.ID != found.Language {
		err = call.guest.Remove(call.Context(), contextsDir+found.ID)
	}
	return call.Done(err)
}
