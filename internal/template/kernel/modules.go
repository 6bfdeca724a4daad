package kernel

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// requiredModules lists the drivers for the guest's devices and filesystems, for every VMM.
func requiredModules() []string {
	return []string{"virtio_mmio", "virtio_blk", "virtio_console", "virtio_net", "vmw_vsock_virtio_transport", "ext4", "overlay"}
}

// builtinFile lists the modules that are built into a kernel.
const builtinFile = "modules.builtin"

// errNoModule means that a kernel has a driver neither built in nor as a module. Its text ends a sentence that names the driver.
var errNoModule = errors.New("built in or as a module")

// Module is an uncompressed kernel module.
type Module struct {
	Name string
	Code []byte
	// info holds the fields of the module's .modinfo section. A field such as alias has several values.
	info map[string][]string
}

// dependencies lists the modules whose symbols this module uses directly.
func (m Module) dependencies() (names []string) {
	for name := range strings.FieldsFuncSeq(strings.Join(m.info["depends"], ","), func(r rune) bool { return r == ',' }) {
		names = append(names, moduleName(name))
	}
	return names
}

// moduleSet collects modules and their dependencies from a folder.
// It reads each module's own list of dependencies, because a package has no modules.dep until it is installed.
type moduleSet struct {
	release string
	paths   map[string]string
	present map[string]bool
	ordered []Module
}

func openModuleSet(dir, release string) (*moduleSet, error) {
	builtin, err := os.ReadFile(filepath.Join(dir, builtinFile))
	if err != nil {
		return nil, err
	}
	set := &moduleSet{release: release, paths: map[string]string{}, present: map[string]bool{}}
	for line := range strings.Lines(string(builtin)) {
		set.present[moduleName(line)] = true
	}
	return set, filepath.WalkDir(dir+"/", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.Contains(entry.Name(), ".ko") {
			set.paths[moduleName(path)] = path
		}
		return err
	})
}

// collectModules returns the wanted modules that are not built in, with their dependencies, in the order in which they must load.
func collectModules(dir, release string, wanted []string) ([]Module, error) {
	if dir == "" {
		return nil, nil
	}
	set, err := openModuleSet(dir, release)
	if err != nil {
		return nil, err
	}
	if set.paths["crc32c_generic"] != "" {
		// ext4 requests this module by name when it mounts, which is before any module can be loaded on demand.
		wanted = append([]string{"crc32c_generic"}, wanted...)
	}
	for _, name := range wanted {
		if err == nil {
			err = set.add(name)
		}
	}
	return set.ordered, err
}

func moduleName(path string) string {
	name, _, _ := strings.Cut(filepath.Base(path), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

func (s *moduleSet) add(name string) error {
	if s.present[name] {
		return nil
	}
	s.present[name] = true
	if s.paths[name] == "" {
		return fmt.Errorf("kernel %s has no %s, %w", s.release, name, errNoModule)
	}
	code, info, err := readModule(s.paths[name])
	if err != nil {
		return fmt.Errorf("%s: %w", s.paths[name], err)
	}
	if built, _, _ := strings.Cut(strings.Join(info["vermagic"], " "), " "); built != s.release {
		return fmt.Errorf("%s is for kernel %s, not %s", s.paths[name], built, s.release)
	}
	module := Module{name, code, info}
	for _, dependency := range module.dependencies() {
		if err := s.add(dependency); err != nil {
			return err
		}
	}
	s.ordered = append(s.ordered, module)
	return nil
}

func readModule(path string) (code []byte, info map[string][]string, err error) {
	if code, err = os.ReadFile(path); err == nil {
		code, err = decompress(code)
	}
	if err != nil {
		return nil, nil, err
	}
	parsed, err := elf.NewFile(bytes.NewReader(code))
	if err != nil {
		return nil, nil, err
	}
	info = map[string][]string{}
	if section := parsed.Section(".modinfo"); section != nil {
		var data []byte
		data, err = section.Data()
		for field := range strings.SplitSeq(string(data), "\x00") {
			key, value, _ := strings.Cut(field, "=")
			info[key] = append(info[key], value)
		}
	}
	return code, info, err
}
