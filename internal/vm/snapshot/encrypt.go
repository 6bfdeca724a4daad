package snapshot

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

const encryptedSuffix = ".age"

// Cipher encrypts streams, and authenticates them.
type Cipher interface {
	Encrypt(io.Writer) (io.WriteCloser, error)
	Decrypt(io.Reader) (io.Reader, error)
}

// Encrypt prepares a snapshot that has a vault for storage. The vault's files and the writable disks become encrypted files.
// After a failure the folder may still hold disks in plain text, so the caller must remove it.
func (s *Snapshot) Encrypt(cipher Cipher) error {
	s.Encrypted = slices.Sorted(maps.Keys(s.Vault))
	for _, layer := range s.Layers {
		s.Encrypted = append(s.Encrypted, layer.File())
	}
	stored := vmm.Place{Dir: s.Dir}
	for _, name := range s.Encrypted {
		err := stored.Write(name+encryptedSuffix, func(file *os.File) error {
			w, err := cipher.Encrypt(file)
			if err != nil {
				return err
			}
			return errors.Join(pack(w, s.Path(name)), w.Close())
		})
		if err != nil {
			return err
		}
		if err := os.RemoveAll(stored.Path(name)); err != nil {
			return err
		}
	}
	s.Place = stored
	return s.WriteManifest()
}

// Decrypt prepares a staged snapshot for a restore. Its memory goes into the vault, and its disks go into its folder.
func (s *Snapshot) Decrypt(cipher Cipher, vault vmm.Vault) error {
	for _, name := range s.Encrypted {
		into := vmm.Place{Dir: s.Dir, Vault: vault}
		if slices.ContainsFunc(s.Layers, func(l vmm.Layer) bool { return l.File() == name }) {
			into.Vault = nil
		}
		encrypted, err := os.Open(s.Path(name + encryptedSuffix))
		if err != nil {
			return err
		}
		r, err := cipher.Decrypt(encrypted)
		if err == nil {
			err = into.Write(name, func(file *os.File) error { return unpack(file, r) })
		}
		encrypted.Close()
		if err != nil {
			return fmt.Errorf("decrypt %s: %w", name, err)
		}
	}
	if s.Encrypted != nil {
		s.Vault, s.Encrypted = vault, nil
	}
	return nil
}

// pack writes a sparse file as extents: an offset, a length and the data. The last extent is empty, and lies at the file's end.
func pack(w io.Writer, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	extents, err := sparse.Extents(file)
	if err != nil {
		return err
	}
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil {
		return err
	}
	for _, extent := range append(extents, sparse.Extent{Offset: size}) {
		if err := binary.Write(w, binary.LittleEndian, extent); err != nil {
			return err
		}
		if _, err := io.Copy(w, io.NewSectionReader(file, extent.Offset, extent.Length)); err != nil {
			return err
		}
	}
	return nil
}

func unpack(file *os.File, packed io.Reader) error {
	for r := bufio.NewReader(packed); ; {
		var extent sparse.Extent
		if err := binary.Read(r, binary.LittleEndian, &extent); err != nil {
			return err
		} else if extent.Length == 0 {
			return file.Truncate(extent.Offset)
		}
		if _, err := io.CopyN(io.NewOffsetWriter(file, extent.Offset), r, extent.Length); err != nil {
			return err
		}
	}
}
