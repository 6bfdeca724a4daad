package store

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/zstd"

	"mitos.run/mitos/internal/storage/store/backend"
)

const (
	// MaxChunk is the largest size of a chunk's content.
	MaxChunk = 2 << 20
	// MaxCompressed is the largest size of a compressed chunk.
	MaxCompressed = MaxChunk + MaxChunk/64
	// maxRatio is the best compression ratio of zstd: four bytes for a block of 128 KiB.
	maxRatio = 32 << 10
)

// ErrCorrupt marks stored data that differs from what was written.
var ErrCorrupt = errors.New("corrupt")

// ID is the SHA-256 of a chunk's content.
type ID [sha256.Size]byte

// Sum returns the ID of content.
func Sum(content []byte) ID { return sha256.Sum256(content) }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ID) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(id)) {
		return fmt.Errorf("%.80q is not a SHA-256", text)
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// Neither constructor can fail with these options.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(MaxChunk), zstd.WithLowerEncoderMem(true))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(backend.MaxObject))
		return d
	})
)

// Compress returns content in the form in which it is stored and moved.
func Compress(content []byte) []byte {
	return encoder().EncodeAll(content, make([]byte, 0, len(content)/2))
}

// Decompress returns a chunk's content, after checking it against the ID.
func Decompress(id ID, compressed []byte) ([]byte, error) {
	content, err := Expand(compressed, MaxChunk)
	if err != nil || Sum(content) != id {
		return nil, fmt.Errorf("chunk %s is %w", id, ErrCorrupt)
	}
	return content, nil
}

// Expand undoes Compress, for content of at most limit bytes.
func Expand(compressed []byte, limit uint64) ([]byte, error) {
	// Every frame states its size, except the very smallest.
	size, header := uint64(256), zstd.Header{}
	if header.Decode(compressed) == nil && header.HasFCS {
		size = header.FrameContentSize
	}
	if size > limit {
		return nil, fmt.Errorf("%w: it holds over %d MiB", ErrCorrupt, limit>>20)
	} else if size > maxRatio*uint64(len(compressed)) {
		return nil, fmt.Errorf("%w: it is too short for the size that it states", ErrCorrupt)
	}
	content, err := decoder().DecodeAll(compressed, make([]byte, 0, size))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return content, nil
}
