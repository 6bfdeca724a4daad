package protocol

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
)

func encoded(t *testing.T, frame Frame) []byte {
	wire, err := frame.Encode()
	require.NoError(t, err)
	return wire
}

// The agents in stored snapshots use exactly this format, so it must never change.
func TestWireFormatIsFixed(t *testing.T) {
	require.Equal(t, "\xf7mts\x00\x0a\x00\x00\x00\x00\x00\x00\x01\x02\x00\x00\x00\x02\x00\x00\x00\x01{}x\x00\x00\x00\x00\x00\x00\x01\x02",
		string(encoded(t, Frame{Op: OpHello, ID: 0x102, Meta: []byte("{}"), Data: []byte("x")})))
}

func TestPaddingRecoversFromACutAtAnyByte(t *testing.T) {
	torn := encoded(t, Frame{Op: OpWrite, ID: 0x0101010101010101, Meta: []byte("{}"), Data: []byte("half of a file")})
	next := Frame{Op: OpHello, ID: 2, Meta: []byte("{}"), Data: []byte{}}
	for cut := range torn {
		frame, err := NewReader(bytes.NewReader(slices.Concat(torn[:cut], make([]byte, MaxFrame), encoded(t, next)))).Next()
		require.NoError(t, err)
		require.Equal(t, next, frame, "cut at %d", cut)
	}
}

func TestSkipToReplyIgnoresWhatLooksLikeFrames(t *testing.T) {
	stale := encoded(t, Frame{Op: OpReply, ID: 1, Data: make([]byte, 1000)})[:100]
	frames := NewReader(iotest.OneByteReader(bytes.NewReader(slices.Concat(stale, encoded(t, Frame{Op: OpReply, ID: 7})))))
	require.NoError(t, frames.SkipToReply(7))
	frame, err := frames.Next()
	require.NoError(t, err)
	require.EqualValues(t, 7, frame.ID)
}

func TestLimits(t *testing.T) {
	_, err := Frame{ID: 1, Data: make([]byte, MaxData+1)}.Encode()
	require.ErrorIs(t, err, ErrTooLarge)

	claimsGigabytes := encoded(t, Frame{Op: OpReply, ID: 1})
	copy(claimsGigabytes[14:], "\xff\xff\xff\xff\xff\xff\xff\xff")
	frames := NewReader(bytes.NewReader(slices.Concat(claimsGigabytes, encoded(t, Frame{Op: OpReply, ID: 2}))))
	frame, err := frames.Next()
	require.NoError(t, err)
	require.EqualValues(t, 2, frame.ID)
	_, err = frames.Next()
	require.ErrorIs(t, err, io.EOF)
}
