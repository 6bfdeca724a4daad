package agent

import (
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// modprobePath is a link to the agent's program, which acts as modprobe under that name. So an image needs no modprobe of its own.
// The kernel runs this path when it needs a module, and so does iptables.
const modprobePath = protocol.MemoryDir + "modprobe"

func loadModulesOnDemand() error {
	if err := os.Symlink(protocol.ToolProgram, modprobePath); err != nil {
		return err
	}
	return os.WriteFile("/proc/sys/kernel/modprobe", []byte(modprobePath), 0)
}

// moduleLoader loads modules from the disk of modules. Its fields hold the text of that disk's lookup files.
type moduleLoader struct {
	dependencies, aliases, softDependencies string
	tried                                   map[string]bool
}

// modprobe loads the module that its first argument names, or else every module that has that name as an alias. It ignores options.
func modprobe(args []string) error {
	names := slices.DeleteFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") })
	if len(names) == 0 {
		return errors.New("modprobe needs the name of a module")
	}
	loader := moduleLoader{tried: map[string]bool{}}
	for file, text := range map[string]*string{"modules.dep": &loader.dependencies, "modules.alias": &loader.aliases, "modules.softdep": &loader.softDependencies} {
		content, err := os.ReadFile(path.Join(initramfsLink, modulesDir, file))
		if err != nil {
			return err
		}
		*text = string(content)
	}
	return loader.loadByNameOrAlias(names[0])
}

func (l *moduleLoader) loadByNameOrAlias(name string) (err error) {
	if module := strings.ReplaceAll(name, "-", "_"); l.filesOf(module) != nil {
		return l.load(module)
	}
	found := false
	for line := range strings.Lines(l.aliases) {
		pattern, module, _ := strings.Cut(strings.TrimSpace(strings.TrimPrefix(line, "alias ")), " ")
		if matches, _ := path.Match(pattern, name); matches {
			found, err = true, errors.Join(err, l.load(module))
		}
	}
	if !found {
		return fmt.Errorf("no module is named %s", name)
	}
	return err
}

// filesOf returns a module's file, followed by the files of all its dependencies. It returns nil if there is no such module.
func (l *moduleLoader) filesOf(module string) []string {
	for line := range strings.Lines(l.dependencies) {
		if file, dependencies, _ := strings.Cut(line, ":"); moduleName(file) == module {
			return append([]string{file}, strings.Fields(dependencies)...)
		}
	}
	return nil
}

func moduleName(file string) string { return strings.TrimSuffix(path.Base(file), ".ko") }

func (l *moduleLoader) load(module string) error {
	files := l.filesOf(module)
	if l.tried[module] || files == nil {
		return nil
	}
	l.tried[module] = true
	for _, dependency := range slices.Backward(files[1:]) {
		if err := l.load(moduleName(dependency)); err != nil {
			return err
		}
	}
	l.loadSoftDependencies(module, "pre:")
	if err := insertModule(module, files[0]); err != nil {
		return err
	}
	l.loadSoftDependencies(module, "post:")
	return nil
}

// loadSoftDependencies loads what a module would like to have loaded before it ("pre:") or after it ("post:").
func (l *moduleLoader) loadSoftDependencies(module, when string) {
	for line := range strings.Lines(l.softDependencies) {
		list, applies := strings.CutPrefix(line, "softdep "+module+" ")
		if !applies {
			continue
		}
		current := ""
		for word := range strings.FieldsSeq(list) {
			if strings.HasSuffix(word, ":") {
				current = word
			} else if current == when {
				_ = l.loadByNameOrAlias(word) // the module works without it
			}
		}
	}
}

func insertModule(module, file string) error {
	if state, _ := os.ReadFile("/sys/module/" + module + "/initstate"); string(state) == "live\n" {
		return nil
	}
	code, err := os.Open(path.Join(initramfsLink, modulesDir, file))
	if err != nil {
		return err
	}
	defer code.Close()
	if err := unix.FinitModule(int(code.Fd()), "", 0); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("load %s: %w", module, err)
	}
	// The kernel now has its own copy, so the cached file would only make snapshots larger.
	_ = unix.Fadvise(int(code.Fd()), 0, 0, unix.FADV_DONTNEED)
	return nil
}
