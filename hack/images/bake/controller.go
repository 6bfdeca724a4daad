package bake

import (
	"debug/elf"
	"fmt"
	"os"
	"path/filepath"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

func controllerImage(bin string) (Image, error) {
	const name = "mitos-controller"
	program := filepath.Join(bin, name)
	if err := checkStatic(program); err != nil {
		return Image{}, err
	}
	layer, err := Layer(Copy(programsDir+name, program), Folder("tmp", os.ModeSticky|0o777))
	if err != nil {
		return Image{}, err
	}
	return New(name, v1.Config{User: "65532:65532", Cmd: []string{name}}, layer)
}

// checkStatic fails for a dynamically linked program. In an image without a C library, its pod would fail with a misleading "no such file".
func checkStatic(path string) error {
	program, err := elf.Open(path)
	if err != nil {
		return err
	}
	defer program.Close()
	if program.Section(".interp") != nil {
		return fmt.Errorf("%s needs a C library, which its image lacks; build it with CGO_ENABLED=0", path)
	}
	return nil
}
