// Package home lays out the state folder (MITOS_HOME), which holds all that a node stores, and records which daemon serves it.
package home

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/jsonfile"
)

// The marker file gives the version of the folder's layout. A marker with only its first line means version 1.
const (
	markText      = "mitos keeps its state in this folder.\nversion %d\n"
	layoutVersion = 1
)

// Dir is the absolute path of a state folder.
type Dir string

// Find returns MITOS_HOME, or else the user's default.
func Find() (Dir, error) {
	path := os.Getenv("MITOS_HOME")
	if path == "" {
		user, err := os.UserHomeDir()
		if err != nil {
			return "", api.Invalid("environment", "neither MITOS_HOME nor HOME is set", "Set MITOS_HOME to a folder for mitos's state.")
		}
		path = filepath.Join(user, ".local", "share", "mitos")
	}
	path, err := filepath.Abs(path)
	return Dir(path), err
}

// Create makes the state folder and its subfolders, readable only by their owner. It refuses an unmarked folder that already has
// any of those names, since the daemon deletes whatever it does not recognise in them.
func (d Dir) Create() error {
	err := d.mark()
	for _, path := range d.folders() {
		if err == nil {
			err = os.MkdirAll(path, 0o700)
		}
	}
	if errors.Is(err, jsonfile.ErrNewer) {
		return api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot open %s", d), err.Error(), "Upgrade mitos, or set MITOS_HOME to another folder.")
	} else if err != nil {
		return api.NewError(api.CodeSetupFailed, fmt.Sprintf("cannot keep state in %s", d), err.Error(),
			"Set MITOS_HOME to a new or empty folder that you can write.")
	}
	return nil
}

// Working lists the folders that hold guests' memory and disks. With encryption, each encrypted container has its own set of them.
func (d Dir) Working() []string {
	return []string{d.VMs(), d.Templates(), d.Paused(), d.Checkpoints(), d.Cache(), d.Staging()}
}

func (d Dir) folders() []string {
	return append(d.Working(), d.Pools(), d.Keys(), d.Workspaces(), d.Store())
}

// mark checks the marker file, or writes it if the folder is new.
func (d Dir) mark() error {
	// The folder is listed before the marker is looked for. Another process may be creating the folder too, and it writes the marker first.
	entries, _ := os.ReadDir(string(d))
	if text, err := os.ReadFile(d.Mark()); err == nil {
		var version int
		if _, err := fmt.Sscanf(string(text), markText, &version); err == nil && version > layoutVersion {
			return fmt.Errorf("layout %d was %w", version, jsonfile.ErrNewer)
		}
		return nil
	}
	ours := append(d.folders(), d.Kernel(), d.Kernel()+".new", d.Firecracker(), d.Busybox(), d.GuestFiles(), d.GuestFiles()+".new", d.SecretKey(), d.Containers(), d.DataKeys(), d.Disks())
	for _, entry := range entries {
		if slices.Contains(ours, d.join(entry.Name())) {
			return fmt.Errorf("it holds %q, which mitos did not make", entry.Name())
		}
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	return os.WriteFile(d.Mark(), fmt.Appendf(nil, markText, layoutVersion), 0o600)
}

// Mark is the marker file, which shows that mitos made the folder.
func (d Dir) Mark() string { return d.join(".mitos-home") }

// VMs holds one folder for each running VM.
func (d Dir) VMs() string { return d.join("vms") }

// Templates holds one folder for each template.
func (d Dir) Templates() string { return d.join("templates") }

// Cache holds the intermediate disks and snapshots of builds.
func (d Dir) Cache() string { return d.join("cache") }

// Store is this node's own chunk store.
func (d Dir) Store() string { return d.join("store") }

// Workspaces holds one file for each workspace.
func (d Dir) Workspaces() string { return d.join("workspaces") }

// Pools holds one file for each pool.
func (d Dir) Pools() string { return d.join("pools") }

// Paused holds one folder for each paused sandbox.
func (d Dir) Paused() string { return d.join("paused") }

// Checkpoints holds one folder for each checkpoint.
func (d Dir) Checkpoints() string { return d.join("checkpoints") }

// Keys holds one file for each API key.
func (d Dir) Keys() string { return d.join("keys") }

// SecretKey encrypts stored secrets, unless the daemon is given another.
func (d Dir) SecretKey() string { return d.join("secret.key") }

// Containers holds one encrypted file for each scope that has working files.
func (d Dir) Containers() string { return d.join("containers") }

// Disks holds the disk store, if the folder has one.
func (d Dir) Disks() string { return d.join("disks") }

// DataKeys holds each scope's wrapped key.
func (d Dir) DataKeys() string { return d.join("data-keys") }

// Kernel holds the guest kernel and its modules.
func (d Dir) Kernel() string { return d.join("kernel") }

// Firecracker holds the Firecracker releases that set-up installed.
func (d Dir) Firecracker() string { return d.join("firecracker") }

// Busybox is a static shell for images that have none.
func (d Dir) Busybox() string { return d.join("busybox") }

// GuestFiles holds the packs and the licences of an installed package of guest files.
func (d Dir) GuestFiles() string { return d.join("guest-files") }

// Staging holds the daemon's unfinished work. It is emptied at each start.
func (d Dir) Staging() string { return d.join("staging") }

// Husks holds the socket at which the pods of a cluster's node reach its daemon.
func (d Dir) Husks() string { return d.join("husks") }

// Socket is where the local daemon listens.
func (d Dir) Socket() string { return d.join("forkd.sock") }

// Log is the log file of a daemon that the CLI started.
func (d Dir) Log() string { return d.join("forkd.log") }

func (d Dir) join(name string) string { return filepath.Join(string(d), name) }
