// Package doctor holds the checks of `mitos doctor`, which say whether this machine, and a cluster, can run sandboxes.
package doctor

import (
	"fmt"

	"mitos.run/mitos/api"
)

// Status is the outcome of a check. Sandboxes can run despite a warning, but not after a failure.
type Status string

// The statuses.
const (
	OK   Status = "ok"
	Warn Status = "warn"
	Fail Status = "fail"
)

// Result is the outcome of one check.
type Result struct {
	Name   string `json:"name"`
	Status Status `json:"status"`
	Detail string `json:"detail"`
	// Remedy is set unless the status is OK.
	Remedy string `json:"remedy,omitempty"`
}

func ok(name, format string, args ...any) Result {
	return Result{Name: name, Status: OK, Detail: fmt.Sprintf(format, args...)}
}

func failed(name string, err error) Result {
	known := api.AsError(err)
	return Result{name, Fail, known.Error(), known.Remediation}
}
