package kernel

import (
	"bytes"
	"compress/gzip"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"

	"github.com/klauspost/compress/zstd"
	"github.com/mikelolasagasti/xz"
	"github.com/pierrec/lz4/v4"
)

var banner = regexp.MustCompile(`Linux version ((\d+)\.(\d+)\S*) \(`)

// readImage returns a kernel's image and release. The image is an uncompressed ELF file, which boots without unpacking itself.
func readImage(path string) (image []byte, release string, err error) {
	if image, err = os.ReadFile(path); err != nil {
		return nil, "", err
	}
	if payload := bzImagePayload(image); payload != nil {
		if image, err = decompress(payload); err != nil {
			return nil, "", err
		}
	}
	parsed, err := elf.NewFile(bytes.NewReader(image))
	version := banner.FindSubmatch(image)
	if err != nil || parsed.Machine != elf.EM_X86_64 || version == nil {
		return nil, "", errors.New("not an x86-64 Linux kernel")
	}
	major, _ := strconv.Atoi(string(version[2]))
	minor, _ := strconv.Atoi(string(version[3]))
	if major < 5 || major == 5 && minor < 14 {
		return nil, "", fmt.Errorf("kernel %s is older than 5.14", version[1])
	}
	return image, string(version[1]), nil
}

// bzImagePayload returns the compressed kernel inside a vmlinuz, or nil. The offsets are the x86 boot protocol's.
func bzImagePayload(image []byte) []byte {
	const setupSectors, signature, payloadOffset, payloadLength = 0x1f1, 0x202, 0x248, 0x24c
	if len(image) < 0x250 || string(image[signature:][:4]) != "HdrS" {
		return nil
	}
	start := (int(image[setupSectors])+1)*512 + int(binary.LittleEndian.Uint32(image[payloadOffset:]))
	end := start + int(binary.LittleEndian.Uint32(image[payloadLength:]))
	if end > len(image) || end-start < 8 {
		return nil
	}
	if bytes.HasPrefix(image[start:], []byte(gzipMagic)) {
		return image[start:end]
	}
	return image[start : end-4] // other formats have the unpacked size appended
}

const gzipMagic = "\x1f\x8b"

// decompress unpacks a kernel or a module. Data in no known format is returned as it is.
func decompress(data []byte) (_ []byte, err error) {
	var unpacked io.Reader
	switch packed := bytes.NewReader(data); {
	case bytes.HasPrefix(data, []byte(gzipMagic)):
		unpacked, err = gzip.NewReader(packed)
	case bytes.HasPrefix(data, []byte("\xfd7zXZ")):
		unpacked, err = xz.NewReader(packed, 128<<20)
	case bytes.HasPrefix(data, []byte("\x28\xb5\x2f\xfd")):
		unpacked, err = zstd.NewReader(packed, zstd.WithDecoderConcurrency(1))
	case bytes.HasPrefix(data, []byte("\x02\x21\x4c\x18")):
		unpacked = lz4.NewReader(packed)
	default:
		return data, nil
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(unpacked)
}
