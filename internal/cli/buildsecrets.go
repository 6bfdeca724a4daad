package cli

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
)

// maxSecretFile is the server's limit for all of a build's secrets.
const maxSecretFile = 1 << 20

// readSecrets reads the values that the flags --secret and --ssh name.
func (f buildFlags) readSecrets(request *api.TemplateRequest) error {
	for _, flag := range f.secrets {
		id, value, err := readBuildSecret(flag)
		if err != nil {
			return api.Invalid("--secret", err.Error(), "Give id=ID,src=FILE or id=ID,env=VARIABLE. The value itself does not go on the command line.")
		}
		setEntry(&request.Secrets, id, value)
	}
	for _, flag := range f.sshKeys {
		id, keys, err := readSSHKeys(flag)
		if err != nil {
			return api.Invalid("--ssh", err.Error(), "Give a private key without a passphrase, as in --ssh default=$HOME/.ssh/deploy_key. The key goes to the server, and never into a guest.")
		}
		setEntry(&request.SSHKeys, id, keys)
	}
	return nil
}

// readBuildSecret reads a secret that is described in Docker's syntax. An ID by itself names a variable, or else a file.
// Its errors quote only the ID, because a user may have typed the secret's value into any other field.
func readBuildSecret(flag string) (id string, value api.BuildSecret, _ error) {
	fields, err := csv.NewReader(strings.NewReader(flag)).Read()
	if err != nil {
		return "", nil, errors.New("it is not a list of NAME=VALUE")
	}
	options := map[string]string{}
	for _, field := range fields {
		name, value, paired := strings.Cut(field, "=")
		switch name = strings.ToLower(strings.TrimSpace(name)); {
		case paired && name == "source":
			options["src"] = value
		case paired && (name == "id" || name == "src" || name == "env" || name == "type" && (value == "file" || value == "env")):
			options[name] = value
		default:
			return "", nil, errors.New("it has a field other than id=, src=, env=, type=file and type=env")
		}
	}
	if id = options["id"]; id == "" {
		return "", nil, errors.New("it has no id=")
	}
	variable := cmp.Or(options["env"], options["src"], id)
	text, isSet := os.LookupEnv(variable)
	if options["env"] != "" || options["type"] == "env" || options["type"] == "" && options["src"] == "" && isSet {
		if !isSet {
			return "", nil, fmt.Errorf("the variable for the secret %.80q is not set", id)
		}
		return id, api.BuildSecret(text), nil
	}
	if value, err = readSecretFile(cmp.Or(options["src"], id)); err != nil {
		return "", nil, fmt.Errorf("cannot read the file for the secret %.80q: %w", id, err)
	}
	return id, value, nil
}

// readSSHKeys reads the key files of an --ssh flag, as one text.
func readSSHKeys(flag string) (id string, keys api.BuildSecret, _ error) {
	id, paths, _ := strings.Cut(flag, "=")
	for path := range strings.SplitSeq(paths, ",") {
		if info, err := os.Stat(path); path == "" || err == nil && info.Mode().Type() == os.ModeSocket {
			return "", nil, errors.New("a build cannot reach the SSH agent on this machine")
		}
		key, err := readSecretFile(path)
		if err != nil {
			return "", nil, fmt.Errorf("cannot read a key file of %.80q: %w", id, err)
		}
		keys = append(append(keys, key...), '\n')
	}
	return id, keys, nil
}

// readSecretFile reads a file or a pipe. Its errors leave out the path. A shell does not expand the ~ in src=~/file, so this function does.
func readSecretFile(path string) ([]byte, error) {
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~/") {
		path = filepath.Join(home, path[len("~/"):])
	}
	content := bounded.Buffer{Limit: maxSecretFile, Bytes: []byte{}}
	file, err := os.Open(path)
	if err == nil {
		defer file.Close()
		_, err = io.Copy(&content, file)
	}
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		err = pathErr.Err
	}
	return content.Bytes, err
}
