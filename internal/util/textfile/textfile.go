// Package textfile reads text files in the encodings and with the line ends that editors commonly save.
package textfile

import (
	"bytes"
	"fmt"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

// Read returns a file's text as Decode does.
func Read(path string) ([]byte, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	text, err := Decode(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode turns UTF-8 or UTF-16, with or without a byte-order mark, into UTF-8 with Unix line ends.
// It refuses other encodings, since a code page can only be guessed.
func Decode(raw []byte) ([]byte, error) {
	text := raw
	if order, wide := byteOrder(raw); wide {
		var err error
		if text, err = unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(raw); err != nil {
			return nil, err
		}
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is neither UTF-8 nor UTF-16 text", number)
		} else if bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d has a NUL character (U+0000), which is not text", number)
		}
	}
	return text, nil
}

// byteOrder detects UTF-16 by its byte-order mark, or by the zero byte in a first character that is ASCII.
func byteOrder(raw []byte) (order unicode.Endianness, wide bool) {
	switch {
	case len(raw) < 2:
		return order, false
	case raw[0] == 0xff && raw[1] == 0xfe, raw[1] == 0:
		return unicode.LittleEndian, true
	case raw[0] == 0xfe && raw[1] == 0xff, raw[0] == 0:
		return unicode.BigEndian, true
	}
	return order, false
}
