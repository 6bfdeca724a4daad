package guestfiles

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/klauspost/compress/zstd"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
)

// AddPack adds a pack's root filesystem to a folder that Write will later turn into a package.
// The root is compressed separately, because it stays compressed after it is installed.
func AddPack(folder, name string, root io.Reader) error {
	path := filepath.Join(folder, rootFile(name))
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	compressor, err := zstd.NewWriter(file, zstd.WithEncoderLevel(zstd.SpeedBetterCompression))
	if err != nil {
		return errors.Join(err, file.Close())
	}
	_, err = io.Copy(compressor, root)
	return errors.Join(err, compressor.Close(), file.Close())
}

// Pack returns the pack of this name that was installed from a package, or nil.
func Pack(state home.Dir, name string) (image.Source, error) {
	var manifest Manifest
	if err := jsonfile.Read(filepath.Join(state.GuestFiles(), manifestFile), manifestVersion, &manifest); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, unreadable(state, err)
	}
	config, installed := manifest.Packs[name]
	if !installed {
		return nil, nil
	}
	return &installedPack{state, name, manifest.Files[rootFile(name)].SHA256, config}, nil
}

func unreadable(state home.Dir, err error) error {
	return api.NewError(api.CodeSetupFailed, "cannot read the installed guest files", err.Error(),
		fmt.Sprintf("Run `mitos setup --guest-files FILE` again, or delete %s to build packs on this host.", state.GuestFiles()))
}

type installedPack struct {
	state        home.Dir
	name, digest string
	config       image.Config
}

// Stamp implements image.Source.
func (p *installedPack) Stamp() string { return fmt.Sprintf("pack:%s:sha256:%s", p.name, p.digest) }

// Open implements image.Source.
func (p *installedPack) Open(context.Context, string) (*image.Image, error) {
	return &image.Image{ID: p.Stamp(), Config: p.config, WriteRoot: p.writeRoot}, nil
}

func (p *installedPack) writeRoot(ctx context.Context, path string) error {
	progress.Printf(ctx, "Unpacking the %s pack from the installed guest files", p.name)
	file, err := os.Open(filepath.Join(p.state.GuestFiles(), rootFile(p.name)))
	if err != nil {
		return unreadable(p.state, err)
	}
	defer file.Close()
	defer context.AfterFunc(ctx, func() { file.Close() })()
	content, err := zstd.NewReader(file)
	if err != nil {
		return err
	}
	defer content.Close()
	root, err := sparse.Create(path)
	if err != nil {
		return err
	}
	_, err = io.Copy(root, content)
	if _, isFileError := errors.AsType[*fs.PathError](err); err != nil && !isFileError {
		err = unreadable(p.state, fmt.Errorf("%s is damaged: %w", file.Name(), err))
	}
	return errors.Join(context.Cause(ctx), err, root.Close())
}
