package mcp

import (
	"context"
	"fmt"
	"sync"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

// heartbeat is the interval of progress notifications. Clients tend to give up on a call after a minute of silence.
const heartbeat = 10 * time.Second

// reportProgress returns a function that sends the caller a line of progress, or nil if the caller did not ask for progress.
// Until ctx ends, it also sends a heartbeat to show that the call is still running.
func reportProgress(ctx context.Context, request *sdk.CallToolRequest) func(line string) {
	token := request.Params.GetProgressToken()
	if token == nil {
		return nil
	}
	var mu sync.Mutex
	var sent float64
	report := func(line string) {
		mu.Lock()
		defer mu.Unlock()
		sent++
		// If this fails the caller has gone, which ends the call anyway.
		_ = request.Session.NotifyProgress(ctx, &sdk.ProgressNotificationParams{ProgressToken: token, Progress: sent, Message: line})
	}
	go func() {
		for start, beats := time.Now(), time.Tick(heartbeat); ; {
			select {
			case <-beats:
				report(fmt.Sprintf("Still working, after %s", time.Since(start).Round(time.Second)))
			case <-ctx.Done():
				return
			}
		}
	}()
	return report
}
