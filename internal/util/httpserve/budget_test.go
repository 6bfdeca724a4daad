package httpserve

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

const mebibyte = 1 << 20

func bodyOf(size int) Body {
	return Body{strings.NewReader(strings.Repeat("x", size)), int64(size), mebibyte}
}

// hold reads a body of the largest size, and keeps its room.
func hold(t *testing.T, b *Budget, caller string) (release func()) {
	t.Helper()
	content, release, err := b.Read(t.Context(), caller, bodyOf(mebibyte))
	require.NoError(t, err)
	require.Len(t, content, mebibyte)
	return release
}

func TestALargeBodyWaitsForRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(2*mebibyte, 2*mebibyte)
		release := hold(t, b, "a")
		defer hold(t, b, "b")()

		began := time.Now()
		_, _, err := b.Read(t.Context(), "c", bodyOf(smallBody))
		require.NoError(t, err, "a small body does not wait")
		_, _, err = b.Read(t.Context(), "c", bodyOf(smallBody+1))
		require.True(t, api.HasCode(err, api.CodeRateLimited), err)
		require.Equal(t, budgetWait, time.Since(began))

		time.AfterFunc(time.Second, release)
		hold(t, b, "c")()
		require.Equal(t, budgetWait+time.Second, time.Since(began))
	})
}

func TestOneCallerCannotTakeAllTheRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(2*mebibyte, mebibyte)
		hold(t, b, "greedy")
		var waiting sync.WaitGroup
		defer waiting.Wait()
		for range 5 {
			waiting.Go(func() {
				_, _, err := b.Read(t.Context(), "greedy", bodyOf(mebibyte))
				assert.True(t, api.HasCode(err, api.CodeRateLimited), err)
			})
		}
		synctest.Wait()
		began := time.Now()
		hold(t, b, "other")
		require.Zero(t, time.Since(began))
	})
}

func TestABodyThatStallsGivesUpItsRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(mebibyte, mebibyte)
		conn, _ := serve(t, with(AllowIdleInput, b.Handler(mebibyte, http.HandlerFunc(countBody)).ServeHTTP))
		send(t, conn, post(mebibyte)+strings.Repeat("x", mebibyte/2))
		synctest.Wait()
		began := time.Now()
		hold(t, b, "other")
		require.Equal(t, stallTimeout, time.Since(began))
	})
}

func TestAllRoomComesBack(t *testing.T) {
	unknownLength := func(body Body) Body { return Body{body.Reader, -1, body.Limit} }
	for name, c := range map[string]struct {
		body    Body
		held    int64
		refusal string
	}{
		"a known length":           {bodyOf(mebibyte / 2), mebibyte / 2, ""},
		"an unknown length":        {unknownLength(bodyOf(mebibyte / 2)), mebibyte / 2, ""},
		"exactly the limit":        {unknownLength(bodyOf(mebibyte)), mebibyte, ""},
		"too large":                {bodyOf(mebibyte + 1), 0, "over 1 MiB"},
		"too large, and not known": {unknownLength(bodyOf(mebibyte + 1)), 0, "over 1 MiB"},
		"cut short":                {Body{io.MultiReader(bodyOf(mebibyte/2), iotest.ErrReader(io.ErrUnexpectedEOF)), mebibyte, mebibyte}, 0, "cannot be read"},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBudget(mebibyte, mebibyte)
			if _, release, err := b.Read(t.Context(), "a", c.body); c.refusal != "" {
				require.ErrorContains(t, err, c.refusal)
			} else {
				require.NoError(t, err)
				require.False(t, b.total.TryAcquire(mebibyte-c.held+1))
				require.True(t, b.total.TryAcquire(mebibyte-c.held))
				b.total.Release(mebibyte - c.held)
				release()
				release()
			}
			require.True(t, b.total.TryAcquire(mebibyte))
			require.Empty(t, b.shares)
		})
	}
}
