package secret

import (
	"crypto/cipher"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"filippo.io/age"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/aead"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
)

const (
	stanzaType = "mitos-key-v1"
	// anyStanzaType is the prefix that the stanza types of all versions share.
	anyStanzaType = "mitos-key-v"
)

// Key encrypts the secrets that a node stores, in the age format. Each encrypted file has its own file key, which Key wraps.
type Key struct {
	wrapper cipher.AEAD
}

// EnsureKey is like ReadKey, but first generates the key file if it does not exist.
func EnsureKey(path string) (*Key, error) {
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		staged := path + ".new"
		if err := os.WriteFile(staged, []byte(rand.Text()+rand.Text()+"\n"), 0o600); err != nil {
			return nil, err
		}
		if err := dirtree.SyncOne(staged); err != nil {
			return nil, err
		}
		if err := os.Rename(staged, path); err != nil {
			return nil, err
		}
		if err := dirtree.SyncOne(filepath.Dir(path)); err != nil {
			return nil, err
		}
	}
	return ReadKey(path)
}

// ReadKey reads a key from a file of random text.
func ReadKey(path string) (*Key, error) {
	wrapper, err := aead.FromFile(path, stanzaType)
	if err != nil {
		return nil, api.Invalid("secret key file", err.Error(), "Put the file back; or for a new key, run `openssl rand -hex 32 > FILE`.")
	}
	return &Key{wrapper}, nil
}

// Encrypt returns a writer that encrypts into w. The writer must be closed.
func (k *Key) Encrypt(w io.Writer) (io.WriteCloser, error) { return age.Encrypt(w, k) }

// Decrypt returns a reader of the plain text. Reading fails if the encrypted data has been changed.
func (k *Key) Decrypt(r io.Reader) (io.Reader, error) {
	plain, err := age.Decrypt(r, k)
	if errors.Is(err, jsonfile.ErrNewer) {
		return nil, jsonfile.Explain(err, "the sandbox's secrets")
	} else if err != nil {
		return nil, api.NewError(api.CodeSetupFailed, "cannot decrypt the sandbox's secrets", "this daemon's key is not the one that encrypted them, or they are damaged",
			"Start the daemon with the earlier secret.key, or the earlier --secret-key-file.")
	}
	return plain, nil
}

// Wrap implements age.Recipient.
func (k *Key) Wrap(fileKey []byte) ([]*age.Stanza, error) {
	return []*age.Stanza{{Type: stanzaType, Body: k.wrapper.Seal(nil, nil, fileKey, nil)}}, nil
}

// Unwrap implements age.Identity.
func (k *Key) Unwrap(stanzas []*age.Stanza) ([]byte, error) {
	for _, stanza := range stanzas {
		if stanza.Type != stanzaType && strings.HasPrefix(stanza.Type, anyStanzaType) {
			return nil, fmt.Errorf("their encryption was %w", jsonfile.ErrNewer)
		}
		if fileKey, err := k.wrapper.Open(nil, nil, stanza.Body, nil); err == nil && stanza.Type == stanzaType {
			return fileKey, nil
		}
	}
	return nil, age.ErrIncorrectIdentity
}
