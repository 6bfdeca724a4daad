package template

import (
	"bytes"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"fmt"
	"io"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"mitos.run/mitos/api"
)

// The messages of the SSH agent protocol that a build step needs. Any other request gets sshFailure.
const (
	sshFailure    = 5
	sshListKeys   = 11
	sshKeyList    = 12
	sshSign       = 13
	sshSignature  = 14
	maxSSHRequest = 256 << 10
)

// sshKeys is an SSH agent that stays on the host. A build step may ask it for signatures, but can neither read nor change its keys.
// It does not use agent.ServeAgent, which would parse the keys that a guest sends, and log each of the guest's mistakes.
type sshKeys struct{ keyring agent.ExtendedAgent }

// serve answers a guest's requests until the stream ends or is malformed.
func (k *sshKeys) serve(stream io.ReadWriter) {
	for {
		var length uint32
		if binary.Read(stream, binary.BigEndian, &length) != nil || length == 0 || length > maxSSHRequest {
			return
		}
		request := make([]byte, length)
		if _, err := io.ReadFull(stream, request); err != nil {
			return
		}
		if _, err := stream.Write(appendSized(nil, k.answer(request))); err != nil {
			return
		}
	}
}

func (k *sshKeys) answer(request []byte) []byte {
	switch request[0] {
	case sshListKeys:
		keys, _ := k.keyring.List() // it fails only for a locked keyring
		reply := binary.BigEndian.AppendUint32([]byte{sshKeyList}, uint32(len(keys)))
		for _, key := range keys {
			reply = appendSized(appendSized(reply, key.Blob), []byte(key.Comment))
		}
		return reply
	case sshSign:
		var sign struct {
			Key, Data []byte
			Flags     uint32
		}
		if ssh.Unmarshal(request[1:], &sign) != nil {
			break
		}
		if signature, err := k.keyring.SignWithFlags(&agent.Key{Blob: sign.Key}, sign.Data, agent.SignatureFlags(sign.Flags)); err == nil {
			return appendSized([]byte{sshSignature}, ssh.Marshal(signature))
		}
	}
	return []byte{sshFailure}
}

// appendSized appends a field's length and then the field.
func appendSized(message, field []byte) []byte {
	return append(binary.BigEndian.AppendUint32(message, uint32(len(field))), field...)
}

// parseSSHKeys returns an agent for each set of keys in a request.
func parseSSHKeys(given map[string]api.BuildSecret) (map[string]*sshKeys, error) {
	agents := map[string]*sshKeys{}
	for id, text := range given {
		keyring := agent.NewKeyring().(agent.ExtendedAgent)
		if err := addKeys(keyring, text); err != nil {
			return nil, api.Invalid(fmt.Sprintf("SSH keys %.80q", id), err.Error(), "Give private keys without a passphrase, as ssh-keygen writes them.")
		}
		agents[id] = &sshKeys{keyring}
	}
	return agents, nil
}

// addKeys adds every private key in a text. Its errors never quote the text.
func addKeys(keyring agent.Agent, text []byte) error {
	block, rest := pem.Decode(bytes.TrimPrefix(text, []byte("\ufeff")))
	if block == nil {
		return errors.New("the text is not a private key")
	}
	for ; block != nil; block, rest = pem.Decode(rest) {
		key, err := ssh.ParseRawPrivateKey(pem.EncodeToMemory(block))
		if _, locked := errors.AsType[*ssh.PassphraseMissingError](err); locked {
			return errors.New("a key has a passphrase")
		} else if err != nil || keyring.Add(agent.AddedKey{PrivateKey: key}) != nil {
			return errors.New("a key is malformed, or of an unknown type")
		}
	}
	return nil
}
