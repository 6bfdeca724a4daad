package emulated

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/cavaliergopher/cpio"

	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/test/testbed"
)

//go:embed init.sh
var initScript []byte

const (
	// localDisk is where init.sh mounts the emulated host's own disk.
	localDisk = "/var/tmp/kvmhost"
	// FilesDir is where the emulated host has its copy of Host.Files.
	FilesDir = localDisk + "/files"
)

// Kernel returns the path of the emulated host's kernel, which it downloads the first time.
// It is the distribution's generic kernel, because the cloud kernel cannot share files by 9p.
func Kernel(ctx context.Context, bed *testbed.Bed) (string, error) {
	root, err := bed.Unpack(ctx, "kvmhost-kernel", func(index *apt.Index, root string) error {
		_, err := kernel.FromPackage(ctx, index, root, "linux-image-6.12-amd64", "linux-image-amd64", "linux-image-generic")
		return err
	})
	if err != nil {
		return "", err
	}
	images, _ := filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))
	if len(images) == 0 {
		return "", fmt.Errorf("%s holds no kernel; delete it", root)
	}
	return images[0], nil
}

func (h Host) writeBootFiles(ctx context.Context, command []string, interactive bool) error {
	image, err := Kernel(ctx, h.Bed)
	if err != nil {
		return err
	}
	linux, err := kernel.Source{Image: image}.Read(append([]string{
		"virtio_pci", "virtio_blk", "virtio_console", "9pnet_virtio", "9p", "overlay", "ext4", "xfs", "loop", "dm_crypt", "xts", "tun", "kvm_amd",
		"nft_chain_nat", "nft_redir", "nft_ct", "nft_limit", "nft_reject_inet",
	}, h.Modules...)...)
	if err != nil {
		return err
	}
	busybox, err := os.ReadFile(h.Bed.Seed.Busybox())
	if err != nil {
		return err
	}

	var initramfs bytes.Buffer
	archive := cpio.NewWriter(&initramfs)
	add := func(name string, mode cpio.FileMode, content []byte) {
		if err == nil {
			err = archive.WriteHeader(&cpio.Header{Name: name, Mode: mode | 0o755, Size: int64(len(content))})
		}
		if err == nil {
			_, err = archive.Write(content)
		}
	}
	add("init", cpio.TypeReg, initScript)
	add("busybox", cpio.TypeReg, busybox)
	add("command", cpio.TypeReg, commandScript(command, interactive))
	add("modules", cpio.TypeDir, nil)
	for i, module := range linux.Modules {
		add(fmt.Sprintf("modules/%02d-%s.ko", i, module.Name), cpio.TypeReg, module.Code)
	}
	if err := errors.Join(err, archive.Close()); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(h.path("initramfs"), initramfs.Bytes(), 0o600), os.WriteFile(h.path("vmlinux"), linux.Image, 0o600))
}

// commandScript returns a script that runs the command on the console, and writes its exit code to the second serial port.
func commandScript(command []string, interactive bool) []byte {
	env := []string{
		"TMPDIR=" + localDisk, "XDG_CACHE_HOME=" + localDisk + "/cache", "MITOS_HOME=" + localDisk + "/cache/mitos-test/seed",
		testbed.BinVariable + "=" + localDisk + "/mitos-bin", "PATH=" + localDisk + "/mitos-bin:" + os.Getenv("PATH"),
		// The host's KVM is emulated, and is far slower than real KVM.
		"MITOS_BOOT_TIMEOUT=5m", "MITOS_TEST_NESTED=1",
	}
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		if name == "HOME" || name == "TERM" || name == "CI" || strings.HasPrefix(name, "MITOS_") && name != "MITOS_HOME" && name != testbed.BinVariable {
			env = append(env, variable)
		}
	}
	dir, _ := os.Getwd()
	input := "/dev/hvc0"
	script := "exec 3<> /dev/hvc0\n"
	if !interactive {
		input, script = os.DevNull, script+"/busybox stty -onlcr <&3\n"
	}
	return fmt.Appendf([]byte(script), "cd %s\n/busybox setsid -c /usr/bin/env -i %s %s < %s >&3 2>&3 3>&-\necho $? > /dev/ttyS1\n/busybox sleep 0.2\n/busybox reboot -f\n",
		quote(dir), quote(env...), quote(command...), input)
}

func quote(words ...string) string {
	var quoted []string
	for _, word := range words {
		quoted = append(quoted, "'"+strings.ReplaceAll(word, "'", `'\''`)+"'")
	}
	return strings.Join(quoted, " ")
}
