package kernel

import (
	"context"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/jsonfile"
)

// balloonModule lets a guest return the memory that it frees to the host. It is optional.
const balloonModule = "virtio_balloon"

// addBalloon adds the balloon module to a kernel that was installed without looking for it.
// It does so only if the kernel's origin still offers exactly the same kernel, and otherwise records that there is no balloon.
// A different kernel would cause every template to be rebuilt, and init lines may not give the same result twice.
func addBalloon(ctx context.Context, state home.Dir, installed *Kernel, work string) (*Kernel, error) {
	if source, err := findAgain(ctx, installed.Origin, work); err == nil {
		if parts, err := source.Read(balloonModule); err == nil && parts.id() == installed.ID && install(ctx, state, source, work) == nil {
			return Installed(state)
		}
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	installed.Balloon = new(false)
	return installed, jsonfile.Write(filepath.Join(installed.dir, recordFile), installed)
}

// findAgain returns the kernel that is currently available from an installed kernel's origin.
func findAgain(ctx context.Context, origin, work string) (Source, error) {
	switch {
	case strings.HasPrefix(origin, packageOrigin):
		return fromDistribution(ctx, work)
	case origin == hostOrigin:
		return fromHost(ctx, work)
	}
	return Source{Image: origin, Origin: origin}, nil
}
