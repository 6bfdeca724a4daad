//go:build linux

package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/cli/apparmor"
)

// offerAppArmorProfile rewords a failure to build a jail, for a host whose AppArmor restricts user namespaces.
func offerAppArmorProfile(failure Result) Result {
	program, err := os.Executable()
	if err != nil {
		return failure
	}
	failure.Detail += "; AppArmor restricts user namespaces on this host"
	profile, err := apparmor.ProfileFor(filepath.Dir(program))
	if err != nil {
		failure.Remedy = api.AsError(err).Remediation
		return failure
	}
	failure.Remedy = fmt.Sprintf("Run `%[1]s setup apparmor-profile | sudo tee %[2]s && sudo apparmor_parser --replace %[2]s`. Or run the daemon as root.",
		shellWord(program), profile.File())
	return failure
}

var plainWord = regexp.MustCompile(`^[\w/.-]+$`)

func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
