package client

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// FindToken returns the token that a client sends to any server other than a cluster.
// Its errors never quote the token or the contents of the credentials file.
func FindToken(explicit string) (string, error) {
	token := cmp.Or(explicit, os.Getenv("MITOS_API_KEY"))
	if token == "" {
		var err error
		if token, err = storedToken(); err != nil {
			return "", err
		}
	}
	return cleanToken(token)
}

func cleanToken(token string) (string, error) {
	token = strings.TrimSpace(strings.TrimPrefix(token, "\ufeff"))
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", api.Invalid("token", "it is not one word of printable ASCII", "Copy the token again, into --token or MITOS_API_KEY.")
	}
	return token, nil
}

// CredentialsVersion is the version of the credentials file that `mitos auth login` writes.
const CredentialsVersion = 1

// Credentials is the content of the credentials file.
type Credentials struct {
	// Version is 1 if left out, as in a file that was written by hand.
	Version int    `json:"version,omitempty"`
	Token   string `json:"token"`
	Email   string `json:"email,omitempty"`
	Org     string `json:"org,omitempty"`
}

// CredentialsFile returns the path of the credentials file, or "" if the user has no home folder.
func CredentialsFile() string {
	dir := os.Getenv("MITOS_CONFIG_DIR")
	if dir == "" {
		if os.Getenv("HOME") == "" {
			return ""
		}
		dir = filepath.Join(os.Getenv("HOME"), ".config", "mitos")
	}
	return filepath.Join(dir, "credentials.json")
}

func storedToken() (string, error) {
	path := CredentialsFile()
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	var credentials Credentials
	if err == nil && json.Unmarshal(text, &credentials) != nil {
		err = errors.New(path + " is not valid JSON")
	}
	if err != nil {
		return "", api.Invalid("credentials file", err.Error(), "Run `mitos auth login` again, or `mitos auth logout`.")
	}
	if credentials.Version > CredentialsVersion {
		return "", api.Invalid("credentials file", path+" was written by a newer mitos", "Upgrade mitos, or run `mitos auth login` again.")
	}
	return credentials.Token, nil
}
