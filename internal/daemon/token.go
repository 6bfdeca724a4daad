package daemon

import (
	"errors"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// readToken reads the server's token from a file. Its errors never quote the file's content.
func readToken(path string) (string, error) {
	text, err := textfile.Read(path)
	token := strings.TrimSpace(string(text))
	switch {
	case err != nil:
	case token == "":
		err = errors.New(path + " is empty")
	case strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		err = errors.New(path + " must hold a single word of printable ASCII")
	default:
		return token, nil
	}
	return "", api.Invalid("--token-file", err.Error(), "Put one token in the file, for instance with `openssl rand -hex 32 > FILE`.")
}
