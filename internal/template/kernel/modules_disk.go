package kernel

import (
	"archive/tar"
	"context"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/vmm"
)

var (
	// driverPath matches the modules that drive hardware, which a guest does not have. They are most of a kernel's modules.
	driverPath = regexp.MustCompile(`/kernel/(drivers|sound|arch/[^/]+/(kvm|events))/`)
	// virtualDriverPath matches the drivers of devices that exist only in software, such as loop devices and veth pairs.
	virtualDriverPath = regexp.MustCompile(`/kernel/drivers/((block|net|virtio)/[^/]+$|block/zram/|md/|net/(bonding|ipvlan|ppp|team|vxlan|wireguard)/|input/(evdev|misc/uinput))`)
)

// writeModulesDisk writes the modules in the folder from as a disk in the folder dir, and writes the disk's chunk index beside it.
// The disk holds what /lib/modules/RELEASE would. Its content depends only on the modules, so nodes with one kernel have the same disk.
func writeModulesDisk(ctx context.Context, from, release, dir string) error {
	progress.Printf(ctx, "Packing the kernel's modules")
	set, err := openModuleSet(from, release)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(set.paths)) {
		// Modules that the host added, such as those of DKMS, are outside the folder "kernel".
		path := strings.TrimPrefix(set.paths[name], filepath.Clean(from))
		if !strings.HasPrefix(path, "/kernel/") || driverPath.MatchString(path) && !virtualDriverPath.MatchString(path) {
			continue
		}
		if err := set.add(name); err != nil {
			progress.Printf(ctx, "Note: guests cannot load the module %s: %v", name, err)
		}
	}
	builtin, err := os.ReadFile(filepath.Join(from, builtinFile))
	if err != nil {
		return err
	}
	files := lookupFiles(set.ordered, string(builtin))
	for _, module := range set.ordered {
		files[module.path()] = module.Code
	}
	if err := image.FromLayers("", image.Config{}, layerOf(files)).WriteRoot(ctx, filepath.Join(dir, vmm.ModulesFile)); err != nil {
		return err
	}
	return cache.WriteIndex(ctx, dir, vmm.ModulesFile)
}

// path returns the module's path on the disk of modules.
func (m Module) path() string { return "kernel/" + m.Name + ".ko" }

func layerOf(files map[string][]byte) image.Layer {
	return func(context.Context) (io.ReadCloser, error) {
		reader, writer := io.Pipe()
		go func() { writer.CloseWithError(writeTar(writer, files)) }()
		return reader, nil
	}
}

func writeTar(out io.Writer, files map[string][]byte) error {
	archive := tar.NewWriter(out)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if err := archive.WriteHeader(&tar.Header{Name: name, Mode: 0o644, Size: int64(len(files[name])), ModTime: time.Unix(0, 0)}); err != nil {
			return err
		}
		if _, err := archive.Write(files[name]); err != nil {
			return err
		}
	}
	return archive.Close()
}
