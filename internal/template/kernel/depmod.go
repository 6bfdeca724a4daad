package kernel

import (
	"encoding/binary"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// This file does the work of depmod, which a host may lack. It writes the files in which modprobe looks up modules.
// The agent and busybox read the text files. kmod reads only the binary indexes.

// lookupFiles returns the content of each lookup file, by its name. Each module must come after its dependencies.
func lookupFiles(modules []Module, builtin string) map[string][]byte {
	files := map[string][]byte{builtinFile: []byte(builtin), "modules.softdep": nil}
	addLine := func(file, format string, args ...any) { files[file] = fmt.Appendf(files[file], format+"\n", args...) }
	depIndex, aliasIndex, builtinIndex := kmodIndex{}, kmodIndex{}, kmodIndex{}
	// loadOrder holds the paths of the modules to load for each module, ending with the module itself.
	loadOrder := map[string][]string{}
	for _, module := range modules {
		var needed []string
		for _, dependency := range module.dependencies() {
			for _, path := range loadOrder[dependency] {
				if !slices.Contains(needed, path) {
					needed = append(needed, path)
				}
			}
		}
		loadOrder[module.Name] = append(slices.Clone(needed), module.path())
		slices.Reverse(needed) // modprobe loads a line's dependencies from last to first
		line := strings.Join(append([]string{module.path() + ":"}, needed...), " ")
		addLine("modules.dep", "%s", line)
		addLine("modules.order", "%s", module.path())
		depIndex.add(module.Name, line)
		for _, alias := range module.info["alias"] {
			addLine("modules.alias", "alias %s %s", alias, module.Name)
			aliasIndex.add(withUnderscores(alias), module.Name)
		}
		for _, softDependencies := range module.info["softdep"] {
			addLine("modules.softdep", "softdep %s %s", module.Name, softDependencies)
		}
	}
	for line := range strings.Lines(builtin) {
		builtinIndex.add(moduleName(line), "")
	}
	for name, index := range map[string]kmodIndex{"dep": depIndex, "alias": aliasIndex, "builtin": builtinIndex, "symbols": {}, "builtin.alias": {}} {
		files["modules."+name+".bin"] = index.encode()
	}
	return files
}

var dashOrRange = regexp.MustCompile(`-|\[[^\]]*\]`)

// withUnderscores replaces an alias's dashes with underscores, as kmod does before a lookup. A dash in a range such as [0-9] stays.
func withUnderscores(alias string) string {
	return dashOrRange.ReplaceAllStringFunc(alias, func(match string) string {
		if match == "-" {
			return "_"
		}
		return match
	})
}

// kmodIndex holds the values of each key in one of kmod's binary indexes.
type kmodIndex map[string][]string

// An index is a radix tree. A reference to a node is the node's offset in the file, with a flag for each part that the node has.
const (
	indexMagic, indexFormat = 0xB007F457, 0x00020001

	nodeHasPrefix, nodeHasValues, nodeHasChildren = 1 << 31, 1 << 30, 1 << 29
)

func (x kmodIndex) add(key, value string) {
	if !slices.Contains(x[key], value) {
		x[key] = append(x[key], value)
	}
}

func (x kmodIndex) encode() []byte {
	const rootAt = 8
	file := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, indexMagic), indexFormat)
	file, root := x.appendNode(append(file, 0, 0, 0, 0), slices.Sorted(maps.Keys(x)), 0)
	binary.BigEndian.PutUint32(file[rootAt:], root)
	return file
}

// appendNode appends the tree of some sorted keys, whose first depth bytes are the same. It returns a reference to the tree's top node.
func (x kmodIndex) appendNode(file []byte, keys []string, depth int) (_ []byte, reference uint32) {
	if len(keys) == 0 {
		return file, uint32(len(file))
	}
	first, last, end := keys[0], keys[len(keys)-1], depth
	for end < len(first) && first[end] == last[end] {
		end++
	}
	var values []string
	if len(first) == end {
		values, keys = x[first], keys[1:]
	}
	var children [256]uint32
	for rest := keys; len(rest) > 0; {
		next := rest[0][end]
		count := slices.IndexFunc(rest, func(key string) bool { return key[end] != next })
		if count < 0 {
			count = len(rest)
		}
		file, children[next] = x.appendNode(file, rest[:count], end+1)
		rest = rest[count:]
	}

	reference = uint32(len(file))
	if end > depth {
		reference |= nodeHasPrefix
		file = append(append(file, first[depth:end]...), 0)
	}
	if len(keys) > 0 {
		reference |= nodeHasChildren
		lowest, highest := keys[0][end], last[end]
		file = append(file, lowest, highest)
		for _, child := range children[lowest : int(highest)+1] {
			file = binary.BigEndian.AppendUint32(file, child)
		}
	}
	if len(values) > 0 {
		reference |= nodeHasValues
		file = binary.BigEndian.AppendUint32(file, uint32(len(values)))
		for priority, value := range values {
			file = append(append(binary.BigEndian.AppendUint32(file, uint32(priority)), value...), 0)
		}
	}
	return file, reference
}
