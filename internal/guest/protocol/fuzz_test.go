package protocol

import (
	"bytes"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

func FuzzFrames(f *testing.F) {
	whole, _ := Frame{Op: OpRead, ID: 7, Meta: []byte(`{"handle":1}`), Data: []byte(magic)}.Encode()
	f.Add(whole)
	f.Add(slices.Concat([]byte("noise"), whole[:20], whole, whole))
	f.Add([]byte(magic + strings.Repeat("\xff", 30)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		all := func(source io.Reader) (frames []Frame) {
			for reader := NewReader(source); ; {
				frame, err := reader.Next()
				if err != nil {
					return frames
				}
				frames = append(frames, frame)
			}
		}
		frames, rest := all(bytes.NewReader(stream)), stream
		require.Equal(t, frames, all(iotest.OneByteReader(bytes.NewReader(stream))), "the result must not depend on how the stream is split")
		for _, frame := range frames {
			var found bool
			_, rest, found = bytes.Cut(rest, encoded(t, frame))
			require.True(t, found && frame.ID != 0, "each frame was sent, and in this order")
		}
	})
}

func FuzzMembers(f *testing.F) {
	seed := Member{Name: "d/a", Target: "b", Attributes: Attributes{Size: 3, Mode: 0o100644, Flags: SingleFile}}
	seed.Extend("user.a", "1\x002")
	var wire bytes.Buffer
	require.NoError(f, seed.Encode(&wire))
	f.Add(wire.Bytes())
	f.Fuzz(func(t *testing.T, stream []byte) {
		source := bytes.NewReader(stream)
		m, err := DecodeMember(source)
		if err != nil {
			return
		}
		var again bytes.Buffer
		require.NoError(t, m.Encode(&again))
		require.Equal(t, stream[:len(stream)-source.Len()], again.Bytes())
		var rebuilt Member
		for name, value := range m.EachExtended {
			rebuilt.Extend(name, value)
		}
		require.True(t, strings.HasPrefix(m.Extended, rebuilt.Extended))
	})
}

func TestAMemberThatClaimsTooMuchIsNotRead(t *testing.T) {
	claim := Attributes{lengths: [3]uint32{1, maxText + 1, math.MaxUint32}}
	source := &fuzztest.Flood{Head: string(claim.bytes()), Unit: "a"}
	fuzztest.Within(t, 64<<10, func() {
		_, err := DecodeMember(source)
		require.ErrorContains(t, err, "out of range")
	})
	require.Equal(t, len(source.Head), source.Taken)
}

func TestNoiseIsSkippedWithoutBeingHeld(t *testing.T) {
	noise := io.LimitReader(&fuzztest.Flood{Unit: "\xf7mt and no more of a frame"}, 16<<20)
	fuzztest.Within(t, 64<<10, func() {
		_, err := NewReader(noise).Next()
		require.ErrorIs(t, err, io.EOF)
	})
}
