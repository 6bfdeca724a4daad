package egress

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"
)

// swap is a secret, and the text that the guest gets in its place.
type swap struct{ secret, harmless string }

// swaps takes secrets out of a reply. A server may echo a request, or quote it in an error.
type swaps []swap

func (s swaps) scrub(reply *http.Response) error {
	for _, values := range reply.Header {
		for i := range values {
			values[i] = string(s.replace([]byte(values[i])))
		}
	}
	if reply.StatusCode == http.StatusSwitchingProtocols || reply.Body == http.NoBody {
		return nil
	}
	if encoding := reply.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return errors.Join(errors.New("the reply has an encoding that was not asked for"), reply.Body.Close())
	}
	reply.Header.Del("Content-Length")
	reply.Body, reply.ContentLength = &scrubbed{ReadCloser: reply.Body, swaps: s, reply: reply}, -1
	return nil
}

func (s swaps) replace(data []byte) []byte {
	for _, pair := range s {
		data = bytes.ReplaceAll(data, []byte(pair.secret), []byte(pair.harmless))
	}
	return data
}

// undecided returns how many bytes at the end of data could be the start of a secret. A secret holds no newline.
// The answer must not depend on the secret's content: the guest sees where a reply is cut, and could use that to guess the secret byte by byte.
func (s swaps) undecided(data []byte) int {
	longest := 0
	for _, pair := range s {
		longest = max(longest, len(pair.secret)-1)
	}
	return min(longest, len(data)-1-bytes.LastIndexByte(data, '\n'))
}

// scrubbed is a reply's body with its secrets replaced. It holds back only an unfinished line, so that streamed events are not delayed.
type scrubbed struct {
	io.ReadCloser
	swaps
	reply       *http.Response
	ready, held []byte
	err         error
}

func (s *scrubbed) Read(p []byte) (int, error) {
	for len(s.ready) == 0 && s.err == nil && len(p) > 0 {
		var n int
		n, s.err = s.ReadCloser.Read(p)
		data := s.replace(append(s.held, p[:n]...))
		cut := len(data) - s.undecided(data)
		if errors.Is(s.err, io.EOF) {
			cut, s.reply.Trailer = len(data), nil
		}
		s.ready, s.held = data[:cut], bytes.Clone(data[cut:])
	}
	n := copy(p, s.ready)
	s.ready = s.ready[n:]
	if len(s.ready) > 0 {
		return n, nil
	}
	return n, s.err
}
