// Package apt gets packages from the mirror that a Debian or Ubuntu host already uses.
// Templates get their kernel, their busybox and the packs this way.
// The package does not need root, and does not change the host's own apt state.
package apt

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
)

// ErrNoMirror means that this host has no apt source for its own distribution.
var ErrNoMirror = errors.New("this host has no apt mirror")

// Mirror holds the host's apt sources for its own distribution.
type Mirror struct {
	// Suite is the release's code name.
	Suite   string
	sources []source
}

// Find reads the host's apt configuration. It does not use the network.
func Find(ctx context.Context) (*Mirror, error) {
	release, _ := os.ReadFile("/etc/os-release")
	return find(ctx, codename(string(release)))
}

func find(ctx context.Context, suite string) (*Mirror, error) {
	entries, err := indexTargets(ctx, "--no-release-info", "--format", "$(SOURCESENTRY)")
	if err != nil {
		return nil, errors.Join(ErrNoMirror, ctx.Err())
	}
	// apt lists its source files, as FILE:NUMBER, but does not print a source's options. So parse the files here.
	var files []string
	var sources []source
	for _, entry := range entries {
		if file := entry[:max(0, strings.LastIndex(entry, ":"))]; !slices.Contains(files, file) {
			files = append(files, file)
			text, _ := os.ReadFile(file) // apt has just read it
			sources = append(sources, parseSources(file, string(text))...)
		}
	}
	// This lists nothing until the host has run apt-get update.
	origins, _ := indexTargets(ctx, "--format", "$(REPO_URI) $(RELEASE) $(ORIGIN)")
	m := &Mirror{suite, withoutThirdParties(ofRelease(sources, suite), origins)}
	if len(m.sources) == 0 {
		return nil, ErrNoMirror
	}
	return m, ctx.Err()
}

func indexTargets(ctx context.Context, options ...string) ([]string, error) {
	args := slices.Concat([]string{"indextargets"}, options, []string{"Created-By: Packages", "Architecture: amd64"})
	output, err := exec.CommandContext(ctx, "apt-get", args...).Output()
	return strings.FieldsFunc(string(output), func(r rune) bool { return r == '\n' }), err
}

// ofRelease returns, without duplicates, the sources that may hold a release's own packages.
// It leaves out cdrom sources, since apt would prompt for the disc.
func ofRelease(sources []source, suite string) (kept []source) {
	suites := []string{suite, suite + "-updates", suite + "-security"}
	for _, s := range sources {
		repeated := slices.ContainsFunc(kept, func(k source) bool { return k.uri == s.uri && k.suite == s.suite && k.component == s.component })
		if slices.Contains(suites, s.suite) && (s.component == "main" || s.component == "universe") && !strings.HasPrefix(s.uri, "cdrom:") && !repeated {
			kept = append(kept, s)
		}
	}
	return kept
}

// withoutThirdParties drops a source, such as a PPA, if an official source is known to serve the same suite and component.
// Otherwise the source is kept, since it may be a company's mirror with its own key. Each origin is "URI SUITE ORIGIN".
func withoutThirdParties(sources []source, origins []string) []source {
	isOfficial := func(s source) bool {
		repository := redact(s.uri + " " + s.suite)
		return s.signedByDistribution() || slices.ContainsFunc(origins, func(origin string) bool {
			return redact(origin) == repository+" Debian" || redact(origin) == repository+" Ubuntu"
		})
	}
	return slices.DeleteFunc(slices.Clone(sources), func(s source) bool {
		return !isOfficial(s) && slices.ContainsFunc(sources, func(other source) bool {
			return other.suite == s.suite && other.component == s.component && isOfficial(other)
		})
	})
}

// codename returns the release's code name from /etc/os-release. For a derivative such as Mint, it returns the upstream release.
func codename(osRelease string) string {
	for _, key := range []string{"UBUNTU_CODENAME=", "DEBIAN_CODENAME=", "VERSION_CODENAME="} {
		for line := range strings.Lines(osRelease) {
			if value, ok := strings.CutPrefix(line, key); ok {
				return strings.Trim(value, "\"\n")
			}
		}
	}
	return ""
}

// IsUbuntu reports whether the mirror is Ubuntu's, and not Debian's. Only Ubuntu has the component universe.
func (m *Mirror) IsUbuntu() bool {
	return slices.ContainsFunc(m.sources, func(s source) bool { return s.component == "universe" })
}

// ForSuite returns the same mirror for another release of the distribution.
func (m *Mirror) ForSuite(suite string) *Mirror {
	other := &Mirror{suite, slices.Clone(m.sources)}
	for i, s := range other.sources {
		other.sources[i].suite = suite + strings.TrimPrefix(s.suite, m.Suite)
	}
	return other
}

// hostSources returns a .sources file for apt on this host. It may hold credentials.
func (m *Mirror) hostSources() string {
	var stanzas []string
	for _, s := range m.sources {
		stanzas = append(stanzas, s.stanza())
	}
	return strings.Join(stanzas, "\n")
}

var credentials = regexp.MustCompile(`://[^/\s]*@`)

// redact removes the user name and the password from every URL in a text.
func redact(text string) string { return credentials.ReplaceAllString(text, "://") }
