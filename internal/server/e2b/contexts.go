package e2b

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
	// contextsDir has a file for each context that was created. It is in memory, and so goes wherever the interpreters go.
	contextsDir    = "/dev/.mitos/e2b-contexts/"
	maxContextFile = 8 << 10
	maxContexts    = 256
)

// codeContext is an interpreter as the SDKs know it. The default one of a language has that as its id, and has no file.
type codeContext struct {
	ID       string `json:"id"`
	Language string `json:"language"`
	Cwd      string `json:"cwd"`
}

// languages maps the SDKs' names to ours.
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

func (v *visit) findContext(id string) (found codeContext, err error) {
	if languages()[id] != "" {
		return defaultContext(id)
	}
	missing := api.NewError(api.CodeNotFound, fmt.Sprintf("context %.80q not found", id), "", "Create a new one.")
	if api.CheckName(id) != nil {
		return found, missing
	}
	text := bounded.Buffer{Limit: maxContextFile}
	if err = v.guest.ReadFile(v.Context(), contextsDir+id, &text); err != nil && !api.HasCode(err, api.CodeNotFound) {
		return found, err
	} else if json.Unmarshal(text.Bytes, &found) != nil || found.ID != id {
		return found, missing
	}
	return found, nil
}

// warm starts a context's interpreter.
func (v *visit) warm(c codeContext) error {
	_, err := service.RunCode(v.Context(), v.guest, api.CodeRequest{CodeContext: c.native(), Cwd: c.Cwd}, func(api.Event) error { return nil })
	return err
}

func createContext(v *visit) error {
	var request codeContext
	if err := decode(v.Call, &request); err != nil {
		return err
	}
	made, err := defaultContext(request.Language)
	if err != nil {
		return err
	}
	made.ID = "ctx-" + strings.ToLower(rand.Text())
	if made.Cwd, err = v.absolute(v.Context(), request.Cwd); err != nil {
		return err
	}
	text, _ := json.Marshal(made) // cannot fail
	if err = v.guest.Mkdir(v.Context(), made.Cwd, ""); err == nil {
		err = v.warm(made)
	}
	if err == nil {
		err = v.guest.WriteFile(v.Context(), contextsDir+made.ID, api.FileOptions{User: "root"}, bytes.NewReader(text))
	}
	if err != nil {
		return err
	}
	return v.Reply(http.StatusOK, made)
}

func listContexts(v *visit) error {
	running, err := v.guest.CodeContexts(v.Context())
	home, noHome := v.absolute(v.Context(), "")
	files, unlisted := v.guest.ReadDir(v.Context(), contextsDir)
	if err = cmp.Or(err, noHome); err != nil || unlisted != nil && !api.HasCode(unlisted, api.CodeNotFound) {
		return cmp.Or(err, unlisted)
	}
	contexts := []codeContext{}
	for _, interpreter := range running {
		if language := strings.Replace(interpreter.Language, api.LanguageShell, "bash", 1); interpreter.Context == "default" {
			contexts = append(contexts, codeContext{language, language, home})
		}
	}
	for _, file := range files[:min(len(files), maxContexts)] {
		if found, err := v.findContext(file.Name); err == nil {
			contexts = append(contexts, found)
		}
	}
	return v.Reply(http.StatusOK, contexts)
}

// resetContext ends the interpreter of the context in the path.
func (v *visit) resetContext() (codeContext, error) {
	found, err := v.findContext(v.PathValue("context"))
	if err == nil {
		err = v.guest.ResetCode(v.Context(), found.native())
	}
	return found, err
}

func restartContext(v *visit) error {
	found, err := v.resetContext()
	if err == nil {
		err = v.warm(found)
	}
	return v.Done(err)
}

func removeContext(v *visit) error {
	found, err := v.resetContext()
	if err == nil && found.ID != found.Language {
		err = v.guest.Remove(v.Context(), contextsDir+found.ID)
	}
	return v.Done(err)
}
