package image

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/google/go-containerregistry/pkg/v1/remote/transport"

	"mitos.run/mitos/internal/telemetry/progress"
)

// Retry repeats a transfer, with backoff, if the connection broke or the server was busy or failing.
func Retry(ctx context.Context, transfer func() error) error {
	const attempts = 4
	for attempt := 1; ; attempt++ {
		err := transfer()
		refusal, refused := errors.AsType[*transport.Error](err)
		transient := refused && (refusal.StatusCode == http.StatusTooManyRequests || refusal.StatusCode >= http.StatusInternalServerError) ||
			errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, os.ErrDeadlineExceeded)
		if !transient || attempt == attempts {
			return err
		}
		progress.Printf(ctx, "  trying again: %v", err)
		select {
		case <-time.After(time.Second << attempt / 4):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
