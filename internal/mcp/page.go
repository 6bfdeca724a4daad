package mcp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"unicode/utf8"
)

// isBinary decides from a file's first bytes whether it is binary. Text in a legacy encoding counts as text, as does text that
// happens to begin like a magic number.
func isBinary(start []byte) bool {
	return bytes.IndexByte(start, 0) >= 0 || !utf8.Valid(trimPartialEnd(start)) && !strings.HasPrefix(http.DetectContentType(start), "text/")
}

// readPage returns as many whole lines as fit, starting at line first, with a note that gives the next offset. A limit of 0 means no limit.
func readPage(file *bufio.Reader, first, limit int) (string, error) {
	skipped, err := skipLines(file, first-1)
	if err != nil {
		return "", err
	}
	window, err := io.ReadAll(io.LimitReader(file, maxText+1))
	if err != nil {
		return "", err
	}
	if len(window) == 0 {
		return fmt.Sprintf("[The file has %d lines.]", skipped), nil
	}
	size, lines := 0, 0
	for line := range bytes.Lines(window) {
		if size+len(line) > maxText || limit > 0 && lines == limit {
			break
		}
		size, lines = size+len(line), lines+1
	}
	switch size {
	case len(window):
		return validText(window), nil
	case 0:
		head := trimPartialEnd(window[:maxText])
		return fmt.Sprintf("%s\n[Line %d is cut after %d bytes. Get the rest with exec and `cut -b`, or go on with offset=%d.]",
			validText(head), first, len(head), first+1), nil
	}
	return fmt.Sprintf("%s[Lines %d to %d. More follow: go on with offset=%d.]", validText(window[:size]), first, first+lines-1, first+lines), nil
}

// skipLines skips n lines without holding a whole line in memory. It skips fewer if the file ends first.
func skipLines(file *bufio.Reader, n int) (skipped int, err error) {
	for midLine := false; skipped < n; {
		piece, err := file.ReadSlice('\n')
		switch {
		case err == nil:
			skipped, midLine = skipped+1, false
		case errors.Is(err, bufio.ErrBufferFull):
			midLine = true
		case !errors.Is(err, io.EOF):
			return skipped, err
		case midLine || len(piece) > 0:
			return skipped + 1, nil
		default:
			return skipped, nil
		}
	}
	return skipped, nil
}
