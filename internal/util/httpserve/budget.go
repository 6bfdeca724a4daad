package httpserve

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"

	"golang.org/x/sync/semaphore"

	"mitos.run/mitos/api"
)

const (
	// smallBody is the size up to which a body is not counted. So ordinary requests never wait behind large ones.
	smallBody = 64 << 10
	// budgetBytes bounds the large bodies of all callers together, and callerShare those of one caller.
	budgetBytes = 256 << 20
	callerShare = budgetBytes / 2
	// budgetWait is how long a request waits for room. It outlasts stallTimeout, so a body that has stalled is dropped first.
	budgetWait = 2 * stallTimeout
)

// Budget bounds the sum of the request bodies that a process holds in memory. It is safe for concurrent use.
type Budget struct {
	total      *semaphore.Weighted
	shareBytes int64
	decoding   sync.Mutex

	mu sync.Mutex
	// shares has an entry for each caller that holds room or waits for room.
	shares map[string]*share
}

type share struct {
	*semaphore.Weighted
	requests int
}

// NewBudget returns a Budget with the limits of docs/limits.md.
func NewBudget() *Budget { return newBudget(budgetBytes, callerShare) }

func newBudget(total, perCaller int64) *Budget {
	return &Budget{total: semaphore.NewWeighted(total), shareBytes: perCaller, shares: map[string]*share{}}
}

// Body is a request body, or one message in it, that is still to be read.
type Body struct {
	io.Reader
	// Length is the size that was announced, or -1.
	Length int64
	// Limit is the size above which the body is refused.
	Limit int64
}

// Read returns a whole body. For a large body it first waits for room, both in the budget and in the caller's share.
// Unless Read fails, call release once the body and all that was decoded from it are no longer needed.
func (b *Budget) Read(ctx context.Context, caller string, body Body) (content []byte, release func(), _ error) {
	// The client must send at a steady rate, because it is about to hold room that others may need.
	previous := setPace(ctx, steady)
	defer setPace(ctx, previous)
	if body.Length > body.Limit {
		// Many clients read no reply until they have sent everything.
		_, _ = io.CopyN(io.Discard, body, body.Limit+1)
		return nil, nil, tooLarge(body.Limit)
	}
	// The start of the body is read first, so that a large Content-Length alone reserves no room.
	head, err := io.ReadAll(io.LimitReader(body, smallBody+1))
	if err != nil {
		return nil, nil, unreadable(err)
	} else if len(head) <= smallBody {
		return head, func() {}, nil
	}

	// Room is taken all at once. Requests that each held a part could wait for each other.
	room := body.Length
	if room < 0 {
		room = body.Limit
	}
	giveBack, err := b.reserve(ctx, caller, room)
	if err != nil {
		return nil, nil, err
	}
	content, err = readRest(head, body)
	if err != nil {
		giveBack(room)
		return nil, nil, err
	}
	kept := min(int64(len(content)), room)
	if kept < room {
		giveBack(room - kept)
	}
	return content, sync.OnceFunc(func() { giveBack(kept) }), nil
}

// Decode runs decode on a body that Read returned. Decoding makes several short-lived copies, so large bodies take turns.
// decode must not wait for anything.
func (b *Budget) Decode(content []byte, decode func([]byte) error) error {
	if len(content) > smallBody {
		b.decoding.Lock()
		defer b.decoding.Unlock()
	}
	return decode(content)
}

// readRest returns head with the rest of the body after it.
func readRest(head []byte, body Body) (content []byte, err error) {
	whole := io.MultiReader(bytes.NewReader(head), io.LimitReader(body, body.Limit+1-int64(len(head))))
	if body.Length < 0 {
		content, err = io.ReadAll(whole)
	} else {
		// ReadFrom needs MinRead extra bytes to find the end without growing the buffer.
		buffer := bytes.NewBuffer(make([]byte, 0, body.Length+bytes.MinRead))
		_, err = buffer.ReadFrom(whole)
		content = buffer.Bytes()
	}
	if err != nil {
		return nil, unreadable(err)
	} else if int64(len(content)) > body.Limit {
		return nil, tooLarge(body.Limit)
	}
	return content, nil
}

// reserve waits for size bytes of room. giveBack returns them, at once or in parts.
func (b *Budget) reserve(ctx context.Context, caller string, size int64) (giveBack func(int64), _ error) {
	ctx, cancel := context.WithTimeoutCause(ctx, budgetWait, api.NewError(api.CodeRateLimited, "too many large requests at once",
		fmt.Sprintf("the server holds at most %d MiB of request bodies, and %d MiB for one caller", budgetBytes>>20, callerShare>>20),
		"Try again when other requests have ended, or send large data as a file.").With("retry_after_seconds", 1))
	defer cancel()
	// A caller that is over its share waits in its own queue, and so holds up nobody else.
	own := b.join(caller)
	if own.Acquire(ctx, size) != nil {
		b.leave(caller)
		return nil, context.Cause(ctx)
	}
	if b.total.Acquire(ctx, size) != nil {
		own.Release(size)
		b.leave(caller)
		return nil, context.Cause(ctx)
	}
	return func(part int64) {
		b.total.Release(part)
		own.Release(part)
		size -= part
		if size == 0 {
			b.leave(caller)
		}
	}, nil
}

func (b *Budget) join(caller string) *share {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.shares[caller] == nil {
		b.shares[caller] = &share{Weighted: semaphore.NewWeighted(b.shareBytes)}
	}
	b.shares[caller].requests++
	return b.shares[caller]
}

func (b *Budget) leave(caller string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shares[caller].requests--
	if b.shares[caller].requests == 0 {
		delete(b.shares, caller)
	}
}

// Handler reads each body within the budget before next runs. It is for a library that buffers bodies by itself.
// All its requests count against one caller's share.
func (b *Budget) Handler(limit int64, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		content, release, err := b.Read(r.Context(), "", Body{r.Body, r.ContentLength, limit})
		switch {
		case api.HasCode(err, api.CodeRateLimited):
			Fail(w, http.StatusTooManyRequests, api.AsError(err))
		case IsTooLarge(err):
			Fail(w, http.StatusRequestEntityTooLarge, api.AsError(err))
		case err != nil:
			Fail(w, http.StatusBadRequest, api.AsError(err))
		default:
			defer release()
			r.Body = io.NopCloser(bytes.NewReader(content))
			next.ServeHTTP(w, r)
		}
	})
}

// IsTooLarge reports whether Read refused a body for being over its own limit.
func IsTooLarge(err error) bool {
	_, is := errors.AsType[*http.MaxBytesError](err)
	return is
}

func tooLarge(limit int64) error {
	return errors.Join(api.Invalid("request", fmt.Sprintf("its body is over %d MiB", limit>>20), "Send large data as a file."), &http.MaxBytesError{Limit: limit})
}

func unreadable(err error) error {
	if _, isAPIError := errors.AsType[*api.Error](err); isAPIError {
		return err
	}
	return api.Invalid("request", fmt.Sprintf("its body cannot be read: %.200s", err), "Send the request again, with its whole body.")
}
