package template

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/compose"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/pipe"
)

// This file prepares a template's Compose stack. The host pulls the stack's images, with its own logins and mirrors, and stores
// them in the template's overlays. So a snapshot of another size, or on another machine, needs no registry and gets the same images.

// setStack gives a template the stack that its spec asks for, or else the stack of the template that it is built on.
func (t *template) setStack(root *base) {
	if t.Spec.Compose == nil {
		if root.template != nil {
			t.Stack = root.template.Stack
		}
		return
	}
	t.Stack, t.Defaults.Docker = &api.Compose{Services: t.Spec.Compose.Services}, true
	for _, file := range t.Spec.Compose.Files {
		if !path.IsAbs(file) {
			file = path.Join(t.Defaults.Dir(), file)
		}
		t.Stack.Files = append(t.Stack.Files, file)
	}
	isOld := func(variable string) bool { return strings.HasPrefix(variable, compose.FileVariable(nil)) }
	t.Defaults.Env = append(slices.DeleteFunc(slices.Clone(t.Defaults.Env), isOld), compose.FileVariable(t.Stack.Files))
}

func (t *template) stackIn(client *guest.Client) compose.Stack {
	return compose.Stack{Guest: client, Env: t.Defaults.Env, Services: t.Stack.Services}
}

// addStackImages adds a layer to the final stage for each image that t's own stack needs.
func (b *build) addStackImages(t *template, built stageState) (stageState, error) {
	if t.Spec.Compose == nil {
		return built, nil
	}
	progress.Printf(b.ctx, "Reading the Compose project")
	machine, err := b.start(built)
	if err != nil {
		return built, err
	}
	images, err := t.stackIn(machine.Client).Images(b.ctx)
	if err := errors.Join(err, machine.Destroy(context.Canceled)); err != nil {
		return built, err
	}
	for _, imageName := range images {
		reference, err := image.ParseReference(imageName)
		// An archive cannot tell Docker an image's digest, and only a guest can resolve host.mitos.internal. Docker pulls such an image itself.
		if _, byTag := reference.(name.Tag); err != nil || !byTag || strings.Contains(imageName, "@") || strings.HasPrefix(imageName, egress.HostName) {
			continue
		}
		made, err := b.imageLayer(reference)
		if b.ctx.Err() != nil {
			return built, context.Cause(b.ctx)
		} else if err != nil {
			progress.Printf(b.ctx, "Note: Docker will try to pull %s itself, because the server could not: %v", reference, err)
			continue
		}
		built = built.after(made)
	}
	return built, nil
}

// imageLayer returns a layer that holds an image's archive. It pulls the image only if the cache lacks its present digest.
func (b *build) imageLayer(reference name.Reference) (layer, error) {
	archive, err := image.Registries{Mirrors: b.Mirrors}.Archive(b.ctx, reference)
	if err != nil {
		return layer{}, err
	}
	key := store.SumOf("image", networkKey(b.request.Name, b.request.Network), reference.String(), archive.Digest)
	if found, cached := b.lookUp(key); cached {
		return found, nil
	} else if archive.Size >= maxLayer {
		return layer{}, fmt.Errorf("it is over %d GiB", maxLayer>>30)
	}
	progress.Printf(b.ctx, "Pulling %s", reference)
	made := layer{key: key}
	header := &tar.Header{Name: fmt.Sprintf("%s/%.16s.tar", compose.ImageDir[1:], store.SumOf(reference.Name())), Mode: 0o600, Size: archive.Size}
	err = image.Retry(b.ctx, func() error {
		return pipe.Run(func(out io.Writer) error {
			files := tar.NewWriter(out)
			if err := files.WriteHeader(header); err != nil {
				return err
			}
			if err := archive.Write(files); err != nil {
				return err
			}
			return files.Close()
		}, func(in io.Reader) (err error) {
			made.File, err = b.writer.AddStream(in)
			return err
		})
	})
	if err != nil {
		return made, err
	}
	return made, b.saveLayer(made)
}

// startStack brings up t's stack, if it has one.
func (p provisioner) startStack(ctx context.Context, t *template) error {
	if t.Stack == nil {
		return nil
	}
	err := t.stackIn(p.guest.Client).Up(ctx, func() error {
		idle, err := poll(ctx, guessTimeout, p.idleCheck(ctx))
		if err == nil && !idle {
			progress.Printf(ctx, "Note: after %s the stack is still busy. Give each service a healthcheck, so that the build can wait for it.", guessTimeout)
		}
		return err
	})
	if failure, ok := errors.AsType[*api.Error](err); ok && failure.Code == api.CodeBuildFailed {
		failure.Cause += p.networkNote()
	}
	return err
}
