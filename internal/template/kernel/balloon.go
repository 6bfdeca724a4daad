package kernel

import (
	"context"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/util/jsonfile"
)

// balloonModule lets a guest give back the memory that it frees. A kernel without it works too.
const balloonModule = "virtio_balloon"

// addBalloon installs a kernel again, with the balloon's module, if its origin still offers the very same kernel.
// Another kernel would have every template built again, and init lines may not give the same result twice.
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

func findAgain(ctx context.Context, origin, work string) (Source, error) {
	switch {
	case strings.HasPrefix(origin, packageOrigin):
		return fromDistribution(ctx, work)
	case origin == hostOrigin:
		return fromHost(ctx, work)
	}
	return Source{Image: origin, Origin: origin}, nil
}
