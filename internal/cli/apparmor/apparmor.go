// Package apparmor writes the profile that lets mitos use user namespaces where AppArmor restricts them, as on Ubuntu 24.04.
//
// On such a host, a program without a profile may create a user namespace but gets no capabilities in it, so it cannot build a
// VMM's jail. `mitos setup apparmor-profile` prints the profile, and `mitos doctor` suggests it.
package apparmor

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode"

	"mitos.run/mitos/api"
)

const (
	restrictionFile = "/proc/sys/kernel/apparmor_restrict_unprivileged_userns"
	// packageFolder is where the .deb puts the programs.
	packageFolder = "/usr/bin"
)

// The .deb's scripts recognise their own file by its first line. The profile covers mitos as well as forkd, since `mitos doctor`
// builds a jail.
const profileText = `# Written by mitos.
# This profile confines nothing. It lets mitos use the user namespaces in which it confines each VMM.

abi <abi/4.0>,
include <tunables/global>

profile %[1]s "%[2]s/{forkd,mitos}" flags=(unconfined) {
  userns,

  include if exists <local/%[1]s>
}
`

// Restricts reports whether this kernel denies capabilities in the user namespaces of programs that have no profile.
func Restricts() bool {
	setting, _ := os.ReadFile(restrictionFile) // other kernels have no such file
	return strings.TrimSpace(string(setting)) == "1"
}

// Profile is an AppArmor profile for the programs in one folder.
type Profile struct {
	// Name differs for each folder, so that several installations can each have a profile.
	Name string
	Text string
}

// File returns the path from which AppArmor loads the profile at boot.
func (p Profile) File() string { return "/etc/apparmor.d/" + p.Name }

// ProfileFor returns the profile for mitos and forkd in a folder.
func ProfileFor(folder string) (Profile, error) {
	folder, err := filepath.Abs(folder)
	if err != nil {
		return Profile{}, err
	}
	// AppArmor goes by a program's real path. A folder that does not exist yet is taken as it is given.
	if resolved, err := filepath.EvalSymlinks(folder); err == nil {
		folder = resolved
	}
	if strings.ContainsAny(folder, `"\*?[]{}^`) || strings.ContainsFunc(folder, unicode.IsControl) {
		return Profile{}, api.Invalid("folder", fmt.Sprintf("AppArmor would read %q as a pattern", folder),
			`Install mitos in a folder whose path has none of "\*?[]{}^.`)
	}
	name := "mitos"
	if folder != packageFolder {
		name = fmt.Sprintf("mitos-%.4x", sha256.Sum256([]byte(folder)))
	}
	return Profile{name, fmt.Sprintf(profileText, name, strings.TrimSuffix(folder, "/"))}, nil
}
