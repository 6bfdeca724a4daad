package qemu

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/api"
)

// firmwareFile is qboot, the only firmware that starts a kernel without the option ROMs that this driver turns off.
// QEMU's default, bios-microvm.bin, is qboot on Debian 12, but SeaBIOS on Debian 13 and upstream.
const firmwareFile = "qboot.rom"

// firmwareFolders lists where the QEMU at this path may keep its firmware. Its jail can see each folder.
func firmwareFolders(binary string) []string {
	prefix := filepath.Dir(filepath.Dir(binary))
	return slices.Compact([]string{filepath.Join(prefix, "share/qemu"), "/usr/share/qemu"})
}

// findFirmware returns the path of qboot in the first of these folders that has it.
func findFirmware(folders []string) (string, error) {
	for _, folder := range folders {
		path := filepath.Join(folder, firmwareFile)
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			return path, nil
		}
	}
	return "", api.NewError(api.CodeSetupFailed, "QEMU's qboot firmware is not installed",
		fmt.Sprintf("there is no %s in %s", firmwareFile, strings.Join(folders, " or ")),
		"Install it: `sudo apt-get install --reinstall qemu-system-data`, or `sudo dnf reinstall qemu-system-x86-core`. "+
			"For a QEMU that you built, copy pc-bios/"+firmwareFile+" from its source to "+folders[0]+".")
}
