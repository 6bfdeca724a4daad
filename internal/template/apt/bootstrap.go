package apt

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/internal/telemetry/progress"
)

// Bootstrapper is the program that installs a system into a tar stream.
const Bootstrapper = "mmdebstrap"

// System describes what Bootstrap installs.
type System struct {
	Packages []string
	// Backports, if set, names the packages that come from a later release.
	Backports *Backports
	// Finish is a shell line that runs inside the system, after the packages are installed.
	Finish string
}

// Backports is a set of packages to take from a later release of the distribution. Their dependencies still come from the system's own release.
type Backports struct {
	Suite    string
	Packages []string
}

// Preferences returns the apt_preferences(5) that allow only these packages of the later release.
func (b *Backports) Preferences() string {
	const stanza = "Package: %s\nPin: release n=%s*\nPin-Priority: %d\n\n"
	return fmt.Sprintf(stanza, strings.Join(b.Packages, " "), b.Suite, 990) + fmt.Sprintf(stanza, "*", b.Suite, -1)
}

// Bootstrap installs a minimal system, and writes it as a tar stream.
// The system is left without apt sources. PublicFiles returns sources that are safe to add.
func (m *Mirror) Bootstrap(ctx context.Context, system System, tar io.Writer) error {
	sources, preferences := m.hostSources(), ""
	if system.Backports != nil {
		sources, preferences = sources+"\n"+m.ForSuite(system.Backports.Suite).hostSources(), system.Backports.Preferences()
	}
	args := []string{
		"--variant=apt", "--format=tar", "--include=" + strings.Join(system.Packages, ","),
		"--dpkgopt=path-exclude=/usr/share/doc/*", "--dpkgopt=path-include=/usr/share/doc/*/copyright",
		"--dpkgopt=path-exclude=/usr/share/man/*", "--dpkgopt=path-include=/usr/share/man/man[0-9]",
		"--dpkgopt=path-exclude=/usr/share/locale/*",
		// Pass the settings in mmdebstrap's temporary config file, because an --aptopt would be written into the image.
		`--setup-hook=printf '%s\n' "$MITOS_APT_SETTINGS" >> "$MMDEBSTRAP_APT_CONFIG"`,
		`--setup-hook=printf '%s' "$MITOS_APT_PREFERENCES" > "$1"/etc/apt/preferences.d/backports`,
		// The sources may hold credentials, and paths of this host.
		`--customize-hook=rm -f "$1"/etc/apt/sources.list.d/* "$1"/etc/apt/preferences.d/backports`,
		`--customize-hook=chroot "$1" env -i HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin sh -c "$MITOS_FINISH"`,
	}
	if os.Geteuid() == 0 {
		// Use a mount namespace, so that no mount outlives mmdebstrap. That is already the default for users other than root.
		args = append(args, "--mode=unshare")
	}
	cmd := exec.CommandContext(ctx, Bootstrapper, append(args, m.Suite, "-", "-")...)
	cmd.Env = append(os.Environ(), "MITOS_APT_SETTINGS="+hostSettings(ctx), "MITOS_APT_PREFERENCES="+preferences, "MITOS_FINISH="+system.Finish, "LC_ALL=C.UTF-8")
	cmd.Dir, cmd.Stdin, cmd.Stdout = "/", strings.NewReader(sources), tar
	// On SIGINT to its process group, as from a terminal, mmdebstrap cleans up after itself.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGINT}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGINT) }
	cmd.WaitDelay = time.Minute
	messages, err := cmd.StderrPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	log := progress.NewLog(ctx)
	for lines := bufio.NewScanner(messages); lines.Scan(); {
		if line := strings.TrimPrefix(lines.Text(), "I: "); !isNoise(line) {
			fmt.Fprintln(log, redact(line))
		}
	}
	if err := cmd.Wait(); err != nil {
		return fmt.Errorf("%s: %w:\n%s", Bootstrapper, err, log.Tail())
	}
	return nil
}

// isNoise reports whether a line of mmdebstrap's output is not worth showing as progress.
func isNoise(line string) bool {
	for _, mark := range []string{"automatically chosen", "chroot architecture", "tempdir", "standard input", "setup-hook", "customize-hook", "signed-by"} {
		if strings.Contains(line, mark) {
			return true
		}
	}
	return line == "done"
}

// hostSettings returns the lines of apt.conf with which the host reaches its mirror: proxies, certificates and logins.
func hostSettings(ctx context.Context) string {
	settings, _ := exec.CommandContext(ctx, "apt-config", "dump", "--no-empty",
		"Acquire::http", "Acquire::https", "Acquire::Check-Valid-Until", "Acquire::Check-Date").Output()
	// These settings are relative to apt's root, which the bootstrap changes, so ask for them as absolute paths.
	logins, _ := exec.CommandContext(ctx, "apt-config", "shell", "netrc", "Dir::Etc::netrc/f", "netrcparts", "Dir::Etc::netrcparts/d").Output()
	for line := range strings.Lines(string(logins)) {
		name, quoted, _ := strings.Cut(strings.TrimSpace(line), "=")
		settings = fmt.Appendf(settings, "Dir::Etc::%s %q;\n", name, strings.Trim(quoted, "'"))
	}
	return string(settings)
}
