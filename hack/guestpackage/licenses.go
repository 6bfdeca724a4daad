package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/template/guestfiles"
)

const licensesReadme = `These files are other people's work, under their own licences. They come from the packages of the
distribution's release %q.

kernel/ and busybox come from the packages below. Each PACKAGE.copyright here is that package's own notice,
and common-licenses/ holds the texts that the notices refer to.

%s
A root filesystem in packs/ holds its packages' notices in /usr/share/doc/PACKAGE/copyright, the texts in
/usr/share/common-licenses, and each package's version and source package in /var/lib/dpkg/status.

The distribution has the source code of each: apt-get source SOURCE=VERSION. Many of these licences, the GPL
among them, require whoever passes these files on to offer that source code too.
`

// addLicenses adds the notice of every package that has been unpacked so far.
func (b builder) addLicenses(ctx context.Context, suite string) error {
	dir := filepath.Join(b.content, guestfiles.LicensesDir)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// busybox is linked statically, so it includes the C library.
	if err := b.index.Extract(ctx, "libc6", b.unpacked()); err != nil {
		return err
	}
	var list string
	for _, name := range b.index.Extracted() {
		notice, err := os.ReadFile(filepath.Join(b.unpacked(), "usr/share/doc", name, "copyright"))
		if err != nil {
			return fmt.Errorf("the package %s has no licence: %w", name, err)
		}
		if err := os.WriteFile(filepath.Join(dir, name+".copyright"), notice, 0o644); err != nil {
			return err
		}
		sources, err := b.index.SourcesOf(ctx, name)
		if err != nil {
			return err
		}
		list += fmt.Sprintf("  %s, built from %s\n", name, strings.Join(sources, " and "))
	}
	if err := b.addCommonLicenses(ctx, filepath.Join(dir, "common-licenses")); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, "README"), fmt.Appendf(nil, licensesReadme, suite, list), 0o644)
}

func (b builder) addCommonLicenses(ctx context.Context, dir string) error {
	root := filepath.Join(b.work, "base-files")
	if err := b.index.Extract(ctx, "base-files", root); err != nil {
		return err
	}
	// Some are symbolic links, which the package stores as the files that they lead to.
	return os.CopyFS(dir, os.DirFS(filepath.Join(root, "usr/share/common-licenses")))
}
