package protocol

import (
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"unsafe"
)

// Member is the header of one file in a stream of files. The file's content follows it.
// The agent uses this format and not tar, because archive/tar would link it against the C library.
type Member struct {
	Attributes
	Name, Target string
	// Extended holds the extended attributes. Each is a name, a zero byte, a two-byte length and a value.
	Extended string
}

// Attributes is the fixed part of a member, in the machine's byte order.
type Attributes struct {
	Size, Modified int64
	// Mode is st_mode, which includes the file's type.
	Mode, UID, GID, Device uint32
	Flags                  Flags
	lengths                [3]uint32
}

// Flags qualify a member.
type Flags uint32

const (
	// HardLink marks a hard link to the earlier member that Target names.
	HardLink Flags = 1 << iota
	// Removed marks a name that has been removed.
	Removed
	// Opaque marks a folder that replaces any earlier folder of that name, instead of merging with it.
	Opaque
	// SingleFile marks a file that was copied by itself, and not as part of a folder.
	SingleFile
)

// maxText limits the length of each of a member's name, target and extended attributes.
const maxText = 8 << 10

func (a *Attributes) bytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(a)), unsafe.Sizeof(*a))
}

// Encode writes the member's header. The caller then writes the content.
func (m Member) Encode(w io.Writer) error {
	m.lengths = [3]uint32{uint32(len(m.Name)), uint32(len(m.Target)), uint32(len(m.Extended))}
	_, err := w.Write(append(append(append(m.bytes(), m.Name...), m.Target...), m.Extended...))
	return err
}

// DecodeMember reads a member's header. It returns io.EOF at the end of the stream.
func DecodeMember(r io.Reader) (m Member, _ error) {
	if _, err := io.ReadFull(r, m.bytes()); err != nil {
		return m, err
	} else if m.Size < 0 || m.lengths[0] == 0 || max(m.lengths[0], m.lengths[1], m.lengths[2]) > maxText {
		return m, errors.New("a file's name or size is out of range")
	}
	text := make([]byte, m.lengths[0]+m.lengths[1]+m.lengths[2])
	if _, err := io.ReadFull(r, text); err != nil {
		return m, io.ErrUnexpectedEOF
	}
	all, target := string(text), m.lengths[0]+m.lengths[1]
	m.Name, m.Target, m.Extended = all[:m.lengths[0]], all[m.lengths[0]:target], all[target:]
	return m, nil
}

// Extend adds an extended attribute, if there is room for it.
func (m *Member) Extend(name, value string) {
	if len(m.Extended)+len(name)+len(value)+3 <= maxText {
		m.Extended += name + string(binary.LittleEndian.AppendUint16([]byte{0}, uint16(len(value)))) + value
	}
}

// EachExtended yields the extended attributes. It stops at the first malformed attribute.
func (m Member) EachExtended(yield func(name, value string) bool) {
	for rest := m.Extended; ; {
		name, after, _ := strings.Cut(rest, "\x00")
		if len(after) < 2 {
			return
		}
		end := 2 + int(binary.LittleEndian.Uint16([]byte(after[:2])))
		if end > len(after) || !yield(name, after[2:end]) {
			return
		}
		rest = after[end:]
	}
}
