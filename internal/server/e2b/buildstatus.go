package e2b

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

type logEntry struct {
	Timestamp time.Time `json:"timestamp"`
	Level     string    `json:"level"`
	Message   string    `json:"message"`
}

// print adds a line to the build's log, until the log is full.
func (b *build) print(line string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	const overhead = 64
	if b.logBytes > maxLogBytes {
		return
	}
	b.logBytes += overhead + len(line)
	if b.logBytes > maxLogBytes {
		line = "The rest of the log is left out."
	}
	b.log = append(b.log, logEntry{time.Now().UTC(), "info", line})
}

func (b *build) finish(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.status = statusReady
	if err != nil {
		failure := api.AsError(err)
		output, _ := failure.Context["output"].(string)
		b.status, b.failure = statusError, strings.TrimSpace(errorText(failure)+"\n"+output)
	}
}

func (a *API) buildStatus(c server.Call) error {
	b, err := a.findBuild(c)
	offset, badOffset := number(c, "logsOffset", 0)
	limit, badLimit := number(c, "limit", maxPage)
	if err = cmp.Or(err, badOffset, badLimit); err != nil {
		return err
	}
	b.mu.Lock()
	entries := b.log[min(offset, int64(len(b.log))):]
	status := map[string]any{
		"templateID": b.ids[0], "buildID": c.PathValue("build"), "status": b.status,
		"logs": []string{}, "logEntries": append([]logEntry{}, entries[:min(limit, int64(len(entries)))]...),
	}
	if b.failure != "" {
		status["reason"] = map[string]string{"message": b.failure}
	}
	b.mu.Unlock()
	return c.Reply(http.StatusOK, status)
}
