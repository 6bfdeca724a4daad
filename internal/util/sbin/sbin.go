// Package sbin finds system programs, which are seldom on a user's PATH.
package sbin

import (
	"os/exec"

	"mitos.run/mitos/api"
)

// Find returns a program's path. If the program is missing, the error says "cannot " and the purpose, and names the package to install.
func Find(name, purpose, pkg string) (string, error) {
	for _, folder := range []string{"", "/usr/sbin/", "/sbin/"} {
		if path, err := exec.LookPath(folder + name); err == nil {
			return path, nil
		}
	}
	return "", api.NewError(api.CodeSetupFailed, "cannot "+purpose, name+" is not installed", "Install the package "+pkg+".")
}

// Mkfs returns the program that makes ext4 filesystems.
func Mkfs() (string, error) { return Find("mkfs.ext4", "format a disk", "e2fsprogs") }
