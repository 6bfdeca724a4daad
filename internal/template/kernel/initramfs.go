package kernel

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cavaliergopher/cpio"

	"mitos.run/mitos/internal/guest/protocol"
)

// Initramfs returns an archive whose init is the given program, with the kernel's modules beside it.
// The archive is not compressed, because unpacking it would take longer than reading it.
func (k *Kernel) Initramfs(init []byte) ([]byte, error) {
	var buffer bytes.Buffer
	archive := cpio.NewWriter(&buffer)
	add := func(name string, mode cpio.FileMode, content []byte) error {
		if err := archive.WriteHeader(&cpio.Header{Name: name, Mode: mode | 0o755, Size: int64(len(content))}); err != nil {
			return err
		}
		_, err := archive.Write(content)
		return err
	}
	if err := add("init", cpio.TypeReg, init); err != nil {
		return nil, err
	}
	if err := add(protocol.ModulesDir, cpio.TypeDir, nil); err != nil {
		return nil, err
	}
	for i, name := range k.Modules {
		code, err := os.ReadFile(filepath.Join(k.dir, name))
		if err != nil {
			return nil, err
		}
		if err := add(fmt.Sprintf("%s/%02d-%s", protocol.ModulesDir, i, name), cpio.TypeReg, code); err != nil {
			return nil, err
		}
	}
	if err := archive.Close(); err != nil {
		return nil, err
	}
	return buffer.Bytes(), nil
}
