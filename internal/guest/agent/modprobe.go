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

// When the kernel needs a module, it runs the agent's program as its modprobe. So an image needs no modprobe of its own.

func loadModulesOnDemand() error {
	return os.WriteFile("/proc/sys/kernel/modprobe", []byte(protocol.ToolProgram), 0)
}

// requestedModule returns the name that the kernel asks for, if these are the arguments that the kernel gives to modprobe.
func requestedModule(args []string) (name string, requested bool) {
	if len(args) != 3 || args[0] != "-q" || args[1] != "--" {
		return "", false
	}
	return args[2], true
}

// moduleLoader loads modules from the disk of modules. Its fields hold the text of that disk's lookup files.
type moduleLoader struct {
	dependencies, aliases, softDependencies string
	tried                                   map[string]bool
}

// modprobe loads the module that has this name, or else every module that has it as an alias.
func modprobe(name string) error {
	loader := moduleLoader{tried: map[string]bool{}}
	for file, text := range map[string]*string{"modules.dep": &loader.dependencies, "modules.alias": &loader.aliases, "modules.softdep": &loader.softDependencies} {
		content, err := os.ReadFile(path.Join(initramfsLink, modulesDir, file))
		if err != nil {
			return err
		}
		*text = string(content)
	}
	return loader.loadByNameOrAlias(name)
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
