package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

const standardStream = "-"

// CopyCommand returns the cp command, which copies files into and out of a sandbox.
func (in Inside) CopyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cp SOURCE TARGET",
		Short: "Copy a file or folder into or out of a sandbox",
		Long: `Copy a file or folder into or out of a sandbox. One side is ` + in.Noun + `:PATH; the other is a local path, or - for
standard input or output. If the target is a folder, or ends with a slash, the copy goes inside it.`,
		Example: fmt.Sprintf("  %[1]s cp data.csv $%[2]s:data.csv\n  %[1]s cp $%[2]s:out .", in.Parent, in.Noun),
		Args:    cobra.ExactArgs(2),
		RunE: func(command *cobra.Command, args []string) error {
			sourceID, source := splitRemote(args[0])
			targetID, target := splitRemote(args[1])
			if (sourceID == "") == (targetID == "") {
				return api.Invalid("command line", "exactly one side must be in a sandbox", "Write that side as "+in.Noun+":PATH, and the other as a local path.")
			}
			sandbox, err := in.Find(command.Context(), cmp.Or(sourceID, targetID))
			if err != nil {
				return err
			}
			transfer := upload
			if sourceID != "" {
				transfer = download
			}
			err = transfer(command.Context(), sandbox, source, target)
			if local, ours := errors.AsType[*fs.PathError](err); ours {
				return api.Invalid("local path", local.Error(), "Check that the path exists, and that you have permission to use it.")
			}
			return err
		},
	}
}

// splitRemote splits an argument of the form ID:PATH. For a local path, id is empty.
func splitRemote(arg string) (id, name string) {
	if id, name, found := strings.Cut(arg, ":"); found && api.CheckName(id) == nil {
		if name == "" {
			name = "."
		}
		return id, name
	}
	return "", arg
}

func isRemoteFolder(ctx context.Context, sandbox *client.Sandbox, name string) bool {
	_, err := sandbox.Stat(ctx, name+"/")
	return err == nil
}

func upload(ctx context.Context, sandbox *client.Sandbox, source, target string) error {
	if source == standardStream {
		return sandbox.WriteFile(ctx, target, os.Stdin, 0)
	}
	file, err := os.Open(source)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if name := filepath.Base(source); name != ".." && (strings.HasSuffix(target, "/") || isRemoteFolder(ctx, sandbox, target)) {
		target = path.Join(target, name)
	}
	if info.IsDir() {
		return uploadFolder(ctx, sandbox, source, target)
	}
	return sandbox.WriteFile(ctx, target, file, info.Mode())
}

func download(ctx context.Context, sandbox *client.Sandbox, source, target string) error {
	if target == standardStream {
		return sandbox.ReadFile(ctx, source, os.Stdout)
	}
	if info, err := os.Stat(target); path.Base(source) != ".." && (strings.HasSuffix(target, "/") || err == nil && info.IsDir()) {
		target = filepath.Join(target, path.Base(source))
	}
	if isRemoteFolder(ctx, sandbox, source) {
		return downloadFolder(ctx, sandbox, source, target)
	}
	return downloadFile(ctx, sandbox, source, target)
}

// downloadFile replaces the target only once the whole file has arrived.
func downloadFile(ctx context.Context, sandbox *client.Sandbox, source, target string) error {
	existing, err := os.Stat(target)
	if err == nil && !existing.Mode().IsRegular() {
		device, err := os.OpenFile(target, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(sandbox.ReadFile(ctx, source, device), device.Close())
	}
	if resolved, err := filepath.EvalSymlinks(target); err == nil {
		target = resolved
	}
	var mode fs.FileMode
	if existing != nil {
		mode = existing.Mode()
	} else {
		mode = remoteMode(ctx, sandbox, source)
	}
	if err := os.MkdirAll(filepath.Dir(target), 0o777); err != nil {
		return err
	}
	partial, err := os.CreateTemp(filepath.Dir(target), ".mitos-*")
	if err != nil {
		return err
	}
	defer os.Remove(partial.Name())
	defer partial.Close()
	if err := sandbox.ReadFile(ctx, source, partial); err != nil {
		return err
	}
	if err := partial.Chmod(mode); err != nil {
		return err
	}
	if err := partial.Close(); err != nil {
		return err
	}
	return os.Rename(partial.Name(), target)
}

func remoteMode(ctx context.Context, sandbox *client.Sandbox, name string) fs.FileMode {
	if entry, err := sandbox.Stat(ctx, name); err == nil && entry.Type == "file" {
		return fs.FileMode(entry.Mode) & 0o755
	}
	return 0o644
}
