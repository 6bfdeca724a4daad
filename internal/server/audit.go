package server

// This file gathers each request's entry for the audit log. Package audit has the log's format and its file.

import (
	"cmp"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/service"
)

// maxAudited is the most characters that the audit log keeps of each string that a caller chose.
const maxAudited = 4096

// anyToken matches every kind of token that this server issues.
var anyToken = regexp.MustCompile(keys.TokenPattern + `|` + service.SandboxTokenPrefix + `[a-z0-9-]+_[A-Z2-7]{20,}`)

// record starts to count an exchange's bytes. finish writes the entry to the audit log, and must be called even after a panic.
func (s *server) record(x *exchange) (finish func()) {
	began, counted := time.Now(), &countingWriter{ResponseWriter: x.w}
	x.w, x.Request = counted, x.WithContext(x.Context())
	if x.Body != http.NoBody {
		x.Body = countingBody{x.Body, &counted.in}
	}
	return func() {
		entry := x.entry
		entry.Time, entry.LatencyMS = began.UTC(), float64(time.Since(began).Microseconds())/1000
		entry.Caller, entry.Remote, entry.UserAgent = cmp.Or(entry.Caller, "anonymous"), strings.TrimPrefix(x.RemoteAddr, "@"), x.UserAgent()
		entry.Method, entry.Status = x.Method, int(counted.status.Load())
		entry.RequestBytes, entry.ResponseBytes = counted.in.Load(), counted.out.Load()
		if x.Pattern == portRoute {
			// The rest of the path belongs to the server in the guest. It is content, which the log leaves out.
			entry.Path = strings.TrimSuffix(x.URL.Path, x.PathValue("rest"))
		} else if entry.Path == "" {
			entry.Path, entry.File = x.URL.Path, cmp.Or(entry.File, x.path())
		}
		texts := []*string{&entry.UserAgent, &entry.Method, &entry.Path, &entry.Sandbox, &entry.Command, &entry.File, &entry.MovedTo}
		for i := range entry.Argv {
			texts = append(texts, &entry.Argv[i])
		}
		for _, text := range texts {
			*text = s.redactAndShorten(x, *text)
		}
		if err := s.Audit.Write(entry); err != nil {
			s.Log.Error("cannot write the audit log", "error", err)
		}
	}
}

// redactAndShorten prepares a string for the audit log. It redacts first, because shortening could cut a secret in two and leave a part.
func (s *server) redactAndShorten(x *exchange, text string) string {
	if x.redact != nil {
		text = x.redact(text)
	}
	if s.Token != "" {
		text = strings.ReplaceAll(text, s.Token, api.Redacted)
	}
	return fmt.Sprintf("%.*s", maxAudited, anyToken.ReplaceAllLiteralString(text, api.Redacted))
}

// noteCommand adds a command to the audit entry. It leaves out the command's input and variables, which are content.
func (x *exchange) noteCommand(request api.ExecRequest) {
	const maxArguments = 64
	x.entry.Command, x.entry.Argv = request.Command, append([]string(nil), request.Argv[:min(len(request.Argv), maxArguments)]...)
}

func (x *exchange) noteCreated(sandboxes ...api.Sandbox) {
	for _, sandbox := range sandboxes {
		if sandbox.ID != "" {
			x.entry.Created = append(x.entry.Created, sandbox.ID)
		}
	}
}
