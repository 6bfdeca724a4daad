package kernel

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/template/apt"
)

// Source is a kernel as a distribution ships it.
type Source struct {
	// Image is a vmlinuz or a vmlinux.
	Image string
	// Modules is the kernel's folder of modules. If empty, it is looked for near Image.
	Modules string
	Origin  string
}

// These are the origins of a kernel that mitos found by itself. A package's name follows packageOrigin.
const (
	packageOrigin = "the package "
	hostOrigin    = "this host"
)

// Parts is a kernel that has been unpacked for booting.
type Parts struct {
	Release string
	// Image is an ELF file.
	Image []byte
	// Modules are in the order in which they load.
	Modules []Module
}

func (p Parts) id() string {
	digest := sha256.Sum256(p.Image)
	return fmt.Sprintf("%s %x", p.Release, digest[:8])
}

// Read unpacks the kernel, and each of the named modules that is not built in.
func (s Source) Read(modules ...string) (parts Parts, err error) {
	if parts.Image, parts.Release, err = readImage(s.Image); err != nil {
		return parts, fmt.Errorf("%s: %w", s.Image, err)
	}
	parts.Modules, err = collectModules(s.modulesDir(parts.Release), parts.Release, modules)
	return parts, err
}

// modulesDir finds the folder of the kernel's modules. It returns "" if there is none, and the drivers must then be built in.
func (s Source) modulesDir(release string) string {
	if s.Modules != "" {
		return s.Modules
	}
	for _, root := range []string{filepath.Dir(filepath.Dir(s.Image)), "/"} {
		for _, modules := range []string{"lib/modules", "usr/lib/modules"} {
			if dir := filepath.Join(root, modules, release); exists(dir) {
				return dir
			}
		}
	}
	return ""
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// kernelPart matches the packages that hold a kernel and its main modules.
var kernelPart = regexp.MustCompile(`^linux-(image|binary|modules)-\d+\.\d+\.\d`)

func fromDistribution(ctx context.Context, work string) (Source, error) {
	index, err := updateIndex(ctx, work)
	if err != nil {
		return Source{}, err
	}
	return FromMirror(ctx, index, filepath.Join(work, "root"))
}

func updateIndex(ctx context.Context, work string) (*apt.Index, error) {
	mirror, err := apt.Find(ctx)
	if err != nil {
		return nil, err
	}
	return mirror.Update(ctx, filepath.Join(work, "apt"))
}

// FromMirror downloads the distribution's kernel for virtual machines, and unpacks it into root.
func FromMirror(ctx context.Context, index *apt.Index, root string) (Source, error) {
	return FromPackage(ctx, index, root, "linux-image-6.12-cloud-amd64", "linux-image-cloud-amd64", "linux-image-virtual")
}

// FromPackage unpacks a kernel into root. It uses the first of the metapackages that the mirror has.
func FromPackage(ctx context.Context, index *apt.Index, root string, metapackages ...string) (Source, error) {
	for _, meta := range metapackages {
		if _, err := index.Depends(ctx, meta); err != nil {
			continue
		}
		if err := extractParts(ctx, index, meta, root, map[string]bool{}); err != nil {
			return Source{}, err
		}
		boot, _ := os.ReadDir(filepath.Join(root, "boot"))
		for _, entry := range boot {
			if isImage, _ := filepath.Match("vmlinuz-*", entry.Name()); isImage {
				return Source{Image: filepath.Join(root, "boot", entry.Name()), Origin: packageOrigin + meta}, nil
			}
		}
	}
	return Source{}, fmt.Errorf("the apt mirror has none of %s", metapackages)
}

// extractParts unpacks into root the kernel packages that a package depends on, directly or not.
func extractParts(ctx context.Context, index *apt.Index, name, root string, seen map[string]bool) error {
	dependencies, err := index.Depends(ctx, name)
	if err != nil {
		return err
	}
	for _, part := range dependencies {
		if !kernelPart.MatchString(part) || seen[part] {
			continue
		}
		seen[part] = true
		if err := index.Extract(ctx, part, root); err != nil {
			return err
		}
		if err := extractParts(ctx, index, part, root, seen); err != nil {
			return err
		}
	}
	return nil
}

func fromHost(context.Context, string) (Source, error) {
	var system unix.Utsname
	if err := unix.Uname(&system); err != nil {
		return Source{}, err
	}
	return hostRelease(unix.ByteSliceToString(system.Release[:]))
}

// hostRelease finds a kernel that is installed on this host.
func hostRelease(release string) (Source, error) {
	for _, path := range []string{"/lib/modules/" + release + "/vmlinuz", "/boot/vmlinuz-" + release} {
		if exists(path) {
			return Source{Image: path, Origin: hostOrigin}, nil
		}
	}
	return Source{}, fmt.Errorf("this host's kernel is not at /boot/vmlinuz-%s", release)
}
