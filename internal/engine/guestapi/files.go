package guestapi

import (
	"cmp"
	"context"
	"io"
	"path"
	"strings"

	"mitos.run/mitos/api"
)

// ReadFile implements service.Guest.
func (g *Guest) ReadFile(ctx context.Context, name string, w io.Writer) error {
	return g.withPath(name, func(name string) error { return g.Client.ReadFile(ctx, name, w) })
}

// WriteFile implements service.Guest.
func (g *Guest) WriteFile(ctx context.Context, name string, options api.FileOptions, content io.Reader) error {
	if strings.HasSuffix(name, "/") {
		return api.Invalid("path", "it ends with a slash", "Give the file's own name too.")
	}
	options.User = cmp.Or(options.User, g.sandbox.Defaults.User)
	return g.withPath(name, func(name string) error { return g.Client.WriteFile(ctx, name, options, content) })
}

// Remove implements service.Guest.
func (g *Guest) Remove(ctx context.Context, name string) error {
	return g.withRemovablePath(name, func(name string) error { return g.Client.Remove(ctx, name) })
}

// Move implements service.Guest.
func (g *Guest) Move(ctx context.Context, from, to string) error {
	return g.withRemovablePath(from, func(from string) error {
		return g.withPath(to, func(to string) error { return g.Client.Move(ctx, from, to, g.sandbox.Defaults.User) })
	})
}

// Mkdir implements service.Guest.
func (g *Guest) Mkdir(ctx context.Context, name, user string) error {
	return g.withPath(name, func(name string) error { return g.Client.Mkdir(ctx, name, cmp.Or(user, g.sandbox.Defaults.User)) })
}

// Home implements service.Guest.
func (g *Guest) Home(ctx context.Context, user string) (string, error) {
	return g.Client.Home(ctx, cmp.Or(user, g.sandbox.Defaults.User))
}

// ReadArchive implements service.Guest.
func (g *Guest) ReadArchive(ctx context.Context, name string, w io.Writer) error {
	return g.withPath(name, func(name string) error { return g.Client.ReadArchive(ctx, name, w) })
}

// WriteArchive implements service.Guest.
func (g *Guest) WriteArchive(ctx context.Context, name string, archive io.Reader) error {
	return g.withPath(name, func(name string) error { return g.Client.WriteArchive(ctx, name, g.sandbox.Defaults.User, archive) })
}

// Watch implements service.Guest.
func (g *Guest) Watch(ctx context.Context, name string, recursive bool, emit func(api.Event) error) error {
	return g.withPath(name, func(name string) error { return g.Client.Watch(ctx, name, recursive, emit) })
}

// Stat implements service.Guest.
func (g *Guest) Stat(ctx context.Context, name string) (entry api.DirEntry, err error) {
	err = g.withPath(name, func(name string) (err error) {
		entry, err = g.Client.Stat(ctx, name)
		return err
	})
	return entry, err
}

// ReadDir implements service.Guest.
func (g *Guest) ReadDir(ctx context.Context, name string) (entries []api.DirEntry, err error) {
	err = g.withPath(name, func(name string) (err error) {
		entries, err = g.Client.ReadDir(ctx, name)
		return err
	})
	return entries, err
}

// withPath checks a caller's path, and calls use with its absolute form.
func (g *Guest) withPath(name string, use func(absolute string) error) error {
	if name == "" || strings.ContainsRune(name, 0) {
		return api.Invalid("path", "it is empty or holds a NUL byte", "Give a path in the sandbox, such as data/a.txt.")
	}
	return use(g.absolute(name))
}

// withRemovablePath is like withPath, and also refuses the root and the working directory, which every command needs.
func (g *Guest) withRemovablePath(name string, use func(absolute string) error) error {
	return g.withPath(name, func(name string) error {
		if clean := path.Clean(name); clean == "/" || clean == g.sandbox.Defaults.Dir() {
			return api.Invalid("path", "no command could run without "+name, "Remove or move what is inside it instead.")
		}
		return use(name)
	})
}

// absolute resolves a path against the working directory. It does not clean the path, because only the guest knows where ".." leads after a symlink.
func (g *Guest) absolute(name string) string {
	if path.IsAbs(name) {
		return name
	}
	return strings.TrimSuffix(g.sandbox.Defaults.Dir(), "/") + "/" + name
}
