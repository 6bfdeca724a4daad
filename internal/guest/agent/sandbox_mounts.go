package agent

import (
	"fmt"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// containerDataDir is the folder of the scratch disk that holds the data of container engines.
const containerDataDir = initramfsLink + scratchDir + "/containers"

// mountForSandbox adds the mounts that Docker, Podman and modprobe need. A failure is only reported on the console,
// because a guest must boot even if its disk is full, or its image has a file where a mount should go.
func mountForSandbox(hasModules bool) {
	report := func(err error) {
		if err != nil {
			fmt.Fprintln(os.Stderr, "mitos-agent:", err)
		}
	}
	if hasModules {
		report(mountModules())
	}
	for _, target := range []string{"/var/lib/docker", "/var/lib/containerd", "/var/lib/containers/storage"} {
		report(mountContainerData(target))
	}
	// As on a host with systemd. A container's volume needs it to follow later mounts, as with /:/host:rslave.
	report(unix.Mount("", "/", "", unix.MS_REC|unix.MS_SHARED, ""))
	_ = os.Symlink("/proc/mounts", "/etc/mtab") // the image may have its own
}

func mountModules() error {
	var system unix.Utsname
	if err := unix.Uname(&system); err != nil {
		return err
	}
	return mountAll(mount{initramfsLink + modulesDir, "/lib/modules/" + unix.ByteSliceToString(system.Release[:]), "", unix.MS_BIND, ""})
}

// mountContainerData mounts a folder of the scratch disk at target, because overlayfs cannot keep its layers on the root, which is an overlayfs too.
// If the root already has files at target, they stay in use.
func mountContainerData(target string) error {
	if entries, _ := os.ReadDir(target); len(entries) > 0 {
		return nil
	}
	data := path.Join(containerDataDir, path.Base(target))
	if err := os.MkdirAll(data, 0o711); err != nil {
		return err
	}
	return mountAll(mount{data, target, "", unix.MS_BIND, ""})
}
