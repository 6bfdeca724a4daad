package guestfiles

import (
	"archive/tar"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/klauspost/compress/gzip"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/dirtree"
	"mitos.run/mitos/internal/util/jsonfile"
)

const maxManifest = 1 << 20

var errNotAPackage = errors.New("it is not a package of guest files")

// Install replaces the state folder's kernel, busybox and installed packs with those of a package.
// It changes nothing until the whole package has been checked.
func Install(ctx context.Context, state home.Dir, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return installError(path, err)
	}
	defer file.Close()
	lock, err := state.Lock(ctx, "guest-files")
	if err != nil {
		return err
	}
	defer lock.Close()
	staged := state.GuestFiles() + ".new"
	if err := os.RemoveAll(staged); err != nil {
		return err
	}
	defer os.RemoveAll(staged)

	progress.Printf(ctx, "Unpacking %s", path)
	defer context.AfterFunc(ctx, func() { file.Close() })()
	if err := unpack(file, staged); ctx.Err() != nil {
		return context.Cause(ctx)
	} else if err != nil {
		return installError(path, err)
	}
	if err := dirtree.Sync(staged); err != nil {
		return err
	}
	if err := kernel.Adopt(ctx, state, filepath.Join(staged, KernelDir)); err != nil {
		return installError(path, err)
	}
	if err := os.Rename(filepath.Join(staged, BusyboxFile), state.Busybox()); err != nil {
		return err
	}
	return dirtree.Publish(staged, state.GuestFiles())
}

// installError explains a failed install. It distinguishes a bad package from a problem with this host's files.
func installError(path string, err error) error {
	const getAgain = "Copy it again, and check it against SHA256SUMS. Nothing was installed."
	code, cause, remedy := api.CodeInvalidInput, "it is damaged: "+err.Error(), getAgain
	fileError, isFileError := errors.AsType[*fs.PathError](err)
	switch {
	case errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, jsonfile.ErrNewer):
		cause, remedy = err.Error(), "Upgrade mitos, or use the package of this release. Nothing was installed."
	case errors.Is(err, errNotAPackage), isFileError && fileError.Path == path:
		cause, remedy = err.Error(), "Give the file mitos-guest-VERSION-amd64.tar.gz that `make dist` builds."
	case isFileError:
		code, cause, remedy = api.CodeSetupFailed, err.Error(), "Make room in MITOS_HOME, and check that you can write it."
	case errors.Is(err, io.ErrUnexpectedEOF):
		cause = "it is truncated"
	}
	return api.NewError(code, "cannot install the guest files of "+path, cause, remedy)
}

// unpack writes a package's files into the new folder dir, and checks each against the manifest.
func unpack(file io.Reader, dir string) error {
	stream, err := gzip.NewReader(file)
	if errors.Is(err, gzip.ErrHeader) || errors.Is(err, io.EOF) {
		return errNotAPackage
	} else if err != nil {
		return err
	}
	archive := tar.NewReader(stream)
	manifest, err := readManifest(archive)
	if err != nil {
		return err
	}
	missing := maps.Clone(manifest.Files)
	for {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		want, listed := missing[header.Name]
		if !listed || header.Typeflag != tar.TypeReg || header.Size != want.Size {
			return fmt.Errorf("%.100q does not match its entry in the manifest", header.Name)
		}
		delete(missing, header.Name)
		if digest, err := save(filepath.Join(dir, header.Name), archive); err != nil {
			return err
		} else if digest != want.SHA256 {
			return fmt.Errorf("%.100q does not match its checksum", header.Name)
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("%.100q is missing", slices.Min(slices.Collect(maps.Keys(missing))))
	}
	// gzip's own checksum comes last, and also covers the manifest.
	if _, err := io.Copy(io.Discard, stream); err != nil {
		return err
	}
	return jsonfile.Write(filepath.Join(dir, manifestFile), manifest)
}

func readManifest(archive *tar.Reader) (manifest Manifest, _ error) {
	header, err := archive.Next()
	if errors.Is(err, tar.ErrHeader) || errors.Is(err, io.EOF) || err == nil && (header.Name != manifestFile || header.Size > maxManifest) {
		return manifest, errNotAPackage
	} else if err != nil {
		return manifest, err
	}
	text, err := io.ReadAll(archive)
	if err != nil {
		return manifest, err
	}
	if err := jsonfile.Decode(text, manifestVersion, &manifest); err != nil {
		return manifest, fmt.Errorf("its manifest: %w", err)
	}
	return manifest, manifest.check()
}

// save writes a new read-only file, and returns its SHA-256.
func save(path string, content io.Reader) (string, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return "", err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return "", err
	}
	digest := sha256.New()
	_, err = io.Copy(io.MultiWriter(file, digest), content)
	return hex.EncodeToString(digest.Sum(nil)), errors.Join(err, file.Close())
}
