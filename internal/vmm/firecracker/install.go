package firecracker

import (
	"archive/tar"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/util/dirtree"
)

const (
	// Release is the version that Install fetches.
	Release = "v1.16.1"
	// MirrorVariable names a URL to use in place of the official downloads, with the same layout below it.
	MirrorVariable = "MITOS_FIRECRACKER_MIRROR"

	officialDownloads = "https://github.com/firecracker-microvm/firecracker/releases/download"
	releaseSuffix     = "-" + Release + "-x86_64"
	maxDownload       = 128 << 20
	downloadTimeout   = 90 * time.Second
)

// Install puts the official release into dir, once it matches its published checksum.
func Install(ctx context.Context, dir string) error {
	progress.Printf(ctx, "Downloading Firecracker %s", Release)
	if err := install(ctx, dir); err != nil {
		return api.NewError(api.CodeSetupFailed, "cannot install Firecracker "+Release, err.Error(),
			fmt.Sprintf("Try again, set %s to a mirror of its releases, or put firecracker and jailer on the PATH.", MirrorVariable))
	}
	return nil
}

func install(ctx context.Context, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	address := strings.TrimSuffix(cmp.Or(os.Getenv(MirrorVariable), officialDownloads), "/") + "/" + Release + "/" + Name + releaseSuffix + ".tgz"
	published, err := download(ctx, address+".sha256.txt")
	if err != nil {
		return err
	}
	archive, err := download(ctx, address)
	if err != nil {
		return err
	}
	if digest := fmt.Sprintf("%x ", sha256.Sum256(archive)); !bytes.HasPrefix(published, []byte(digest)) {
		return fmt.Errorf("the archive's checksum %sis not the published one", digest)
	}

	staged := filepath.Join(dir, "new")
	defer os.RemoveAll(staged)
	if err := os.RemoveAll(staged); err != nil {
		return err
	}
	if err := os.MkdirAll(staged, 0o700); err != nil {
		return err
	}
	for _, name := range []string{Name, jailerName} {
		if err := extract(archive, name+releaseSuffix, filepath.Join(staged, name)); err != nil {
			return err
		}
	}
	return dirtree.Publish(staged, filepath.Join(dir, Release))
}

// download names only the file in its errors, since a mirror's URL may hold credentials.
func download(ctx context.Context, address string) (content []byte, err error) {
	defer func() {
		if wrapped, ok := errors.AsType[*url.Error](err); ok {
			err = wrapped.Err
		}
		if err != nil {
			err = fmt.Errorf("%s: %w", path.Base(address), err)
		}
	}()
	call, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(call)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New(response.Status)
	}
	return io.ReadAll(io.LimitReader(response.Body, maxDownload))
}

func extract(archive []byte, member, target string) error {
	unzipped, err := gzip.NewReader(bytes.NewReader(archive))
	if err != nil {
		return err
	}
	for entries := tar.NewReader(unzipped); ; {
		header, err := entries.Next()
		if err != nil {
			return fmt.Errorf("look for %s in the archive: %w", member, err)
		}
		if header.Typeflag == tar.TypeReg && path.Base(header.Name) == member {
			program, err := io.ReadAll(io.LimitReader(entries, maxDownload))
			if err != nil {
				return err
			}
			if err := os.WriteFile(target, program, 0o755); err != nil {
				return err
			}
			return os.Chmod(target, 0o755) // whatever the umask
		}
	}
}
