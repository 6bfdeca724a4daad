package apt

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"mitos.run/mitos/internal/telemetry/progress"
)

// Index is a private, fresh copy of a mirror's package lists.
type Index struct {
	dir string
	// archives maps each package that has been extracted to its .deb file.
	archives map[string]string
}

// Update fetches the mirror's package lists into the empty folder dir.
func (m *Mirror) Update(ctx context.Context, dir string) (*Index, error) {
	progress.Printf(ctx, "Reading the package lists of %s", m.Suite)
	config := fmt.Sprintf(`Dir::State %[1]q; Dir::State::status "/dev/null"; Dir::Cache %[1]q;
Dir::Etc::SourceList %[2]q; Dir::Etc::SourceParts "-"; Acquire::Languages "none"; Acquire::Retries "3"; APT::Sandbox::User "root";
#clear APT::Update::Pre-Invoke; #clear APT::Update::Post-Invoke; #clear APT::Update::Post-Invoke-Success;
#clear Acquire::IndexTargets::deb::DEP-11; #clear Acquire::IndexTargets::deb::CNF;
`, dir, filepath.Join(dir, "mirror.sources"))
	if err := os.MkdirAll(filepath.Join(dir, "lists", "partial"), 0o700); err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(dir, "mirror.sources"), []byte(m.hostSources()), 0o600); err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(dir, "apt.conf"), []byte(strings.ReplaceAll(config, "; ", ";\n")), 0o600); err != nil {
		return nil, err
	}
	index := &Index{dir, map[string]string{}}
	_, err := index.run(ctx, "apt-get", "update", "--error-on=any")
	return index, err
}

// Depends lists a package's direct dependencies. It fails if there is no such package.
func (i *Index) Depends(ctx context.Context, name string) (names []string, err error) {
	output, err := i.run(ctx, "apt-cache", "depends", "--important", "-o", "APT::Cmd::Pattern-Only=true", name)
	for line := range strings.Lines(output) {
		if _, dependency, ok := strings.Cut(line, "Depends:"); ok {
			names = append(names, strings.TrimSpace(dependency))
		}
	}
	return names, err
}

// Extract downloads a package, which apt verifies, and unpacks its files into root. None of its scripts run.
func (i *Index) Extract(ctx context.Context, name, root string) error {
	progress.Printf(ctx, "Downloading %s", name)
	if _, err := i.run(ctx, "apt-get", "download", name); err != nil {
		return err
	}
	entries, err := os.ReadDir(i.dir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), name+"_") {
			i.archives[name] = entry.Name()
			_, err = i.run(ctx, "dpkg-deb", "--extract", entry.Name(), root)
			return err
		}
	}
	return errors.Join(err, fmt.Errorf("apt did not download %s", name))
}

// Extracted lists the packages that Extract has downloaded.
func (i *Index) Extracted() []string { return slices.Sorted(maps.Keys(i.archives)) }

// SourcesOf returns the source packages that an extracted package was built from, each as NAME=VERSION.
func (i *Index) SourcesOf(ctx context.Context, name string) ([]string, error) {
	// Built-Using names the real source of a signed kernel, and the C library of a static program.
	fields, err := i.run(ctx, "dpkg-deb", "--show", "--showformat=${source:Package}=${source:Version}, ${Built-Using}", i.archives[name])
	return splitList(strings.NewReplacer(" (= ", "=", ")", "").Replace(fields)), err
}

func (i *Index) run(ctx context.Context, program string, args ...string) (string, error) {
	if program != "dpkg-deb" {
		args = append([]string{"-c", filepath.Join(i.dir, "apt.conf"), "-q"}, args...)
	}
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = i.dir, &stderr, append(os.Environ(), "LC_ALL=C")
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %.2000s", program, err, redact(strings.TrimSpace(stderr.String())))
	}
	return string(output), nil
}
