package pack

import (
	"context"
	"errors"
	"io"
	"maps"
	"os/exec"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/image"
)

const (
	// publicPython is a public image that holds all of the pack's programs.
	publicPython = "jupyter/scipy-notebook:python-3.11"

	// finishPython runs at the end of the bootstrap. It imports matplotlib so that no sandbox has to wait for its font index.
	finishPython = `ln -s /usr/bin/ipython3 /usr/local/bin/ipython && python -c 'import matplotlib.pyplot'`
)

func pythonEnv() []string { return []string{"LANG=C.UTF-8", "PYTHONUNBUFFERED=1"} }

func pipConfig() file {
	return file{"etc/pip.conf", "[global]\nbreak-system-packages = true\nroot-user-action = ignore\ndisable-pip-version-check = true\n"}
}

func pythonPackages() []string {
	return []string{
		"python3", "python-is-python3", "python3-pip", "python3-numpy", "python3-pandas", "python3-matplotlib", "ipython3",
		"git", "curl", "ca-certificates", "sudo", "procps",
		// Without munkres, apt satisfies a dependency of matplotlib with SciPy, which pulls in a C++ compiler.
		"python3-munkres",
	}
}

func openPython(ctx context.Context, id, work string) (*image.Image, error) {
	mirror, err := apt.Find(ctx)
	if errors.Is(err, apt.ErrNoMirror) {
		return openPublicPython(ctx, id, work)
	} else if err != nil {
		return nil, err
	}
	if _, err := exec.LookPath(apt.Bootstrapper); err != nil {
		progress.Printf(ctx, "Without %s, the python pack comes from the image %s, which is larger.", apt.Bootstrapper, publicPython)
		public, err := openPublicPython(ctx, id, work)
		if err != nil && ctx.Err() == nil {
			return nil, api.NewError(api.CodeSetupFailed, "cannot build the python pack", apt.Bootstrapper+" is not installed, and "+err.Error(),
				"Run `sudo apt-get install "+apt.Bootstrapper+" uidmap`.")
		}
		return public, err
	}
	return bootstrapImage(id, mirror, Python, apt.System{Packages: pythonPackages(), Finish: finishPython}), nil
}

// bootstrapImage returns the image of a pack that has Python, and is installed from the mirror.
func bootstrapImage(id string, mirror *apt.Mirror, name string, system apt.System) *image.Image {
	// The bootstrap copies in the host's hostname and resolv.conf. These whiteouts remove them.
	files := []file{pipConfig(), {name: "etc/.wh.hostname"}, {name: "etc/.wh.resolv.conf"}}
	sources := mirror.PublicFiles()
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		files = append(files, file{name, sources[name]})
	}
	return image.FromLayers(id, image.Config{Env: pythonEnv()}, bootstrapLayer(mirror, name, system), layerOf(files...))
}

func openPublicPython(ctx context.Context, id, work string) (*image.Image, error) {
	public, err := openPublic(ctx, publicPython, work)
	if err != nil {
		return nil, err
	}
	// Drop the image's HOME, so that each user gets their own home folder.
	isHome := func(variable string) bool { return strings.HasPrefix(variable, "HOME=") }
	return public.With(id, image.Config{Env: append(slices.DeleteFunc(public.Config.Env, isHome), pythonEnv()...)}, layerOf(pipConfig())), nil
}

func bootstrapLayer(mirror *apt.Mirror, name string, system apt.System) image.Layer {
	return func(ctx context.Context) (io.ReadCloser, error) {
		progress.Printf(ctx, "Building the %s pack from the packages of %s. This happens once, and takes a few minutes.", name, mirror.Suite)
		ctx, cancel := context.WithCancel(ctx)
		reader, writer := io.Pipe()
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			err := mirror.Bootstrap(ctx, system, writer)
			if err != nil {
				err = mirrorFailure("the "+name+" pack", err)
			}
			writer.CloseWithError(err)
		}()
		return &bootstrapStream{reader, func() { cancel(); <-ended }}, nil
	}
}

type bootstrapStream struct {
	*io.PipeReader
	stop func()
}

// Close returns only once the bootstrap has cleaned up.
func (s *bootstrapStream) Close() error {
	defer s.stop()
	return s.PipeReader.Close()
}
