package kernel

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cavaliergopher/cpio"

	"mitos.run/mitos/internal/guest/protocol"
)

// Initramfs returns an archive whose init is the given program, with the kernel's modules beside it.
// It is not compressed, since unpacking would cost more than reading.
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
	err := errors.Join(add("init", cpio.TypeReg, init), add(protocol.ModulesDir, cpio.TypeDir, nil))
	for i, name := range k.Modules {
		code, failure := os.ReadFile(filepath.Join(k.dir, name))
		err = errors.Join(err, failure, add(fmt.Sprintf("%s/%02d-%s", protocol.ModulesDir, i, name), cpio.TypeReg, code))
	}
	err = errors.Join(err, archive.Close())
	return buffer.Bytes(), err
}
