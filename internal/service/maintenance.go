package service

import (
	"context"

	"mitos.run/mitos/api"
)

// Maintenance looks after the stored data of every org, so only the server's operator may use it.
type Maintenance interface {
	// Check reads all stored data, reports damage, and repairs what it can. It reports progress to ctx.
	Check(ctx context.Context) (api.CheckResult, error)
	// Collect deletes stored data that is no longer needed.
	Collect(ctx context.Context, request api.CollectRequest) (api.CollectResult, error)
}
