package cgroup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	mountPoint = "/sys/fs/cgroup"
	namePrefix = "mitos"
)

// Tree is where this process may make cgroups. It may have any of the controllers, or none.
type Tree struct {
	unified bool
	parents map[string]string
	// exits holds the groups of v1's other hierarchies that VMs move to.
	exits []string
}

// Find looks for the controllers, for VMs whose disks lie in stateDir. It changes nothing.
func Find(stateDir string) *Tree { return find(stateDir, "self") }

// FindOutside is Find for a daemon in a container that sees the host's processes and cgroups.
// Its VMs' groups go beside the group of the host's init, because a container runtime kills every process in a container's groups when it ends.
func FindOutside(stateDir string) *Tree { return find(stateDir, "1") }

func find(stateDir, beside string) *Tree {
	t := &Tree{parents: map[string]string{}}
	membership, _ := os.ReadFile(filepath.Join("/proc", beside, "cgroup"))
	var mount unix.Statfs_t
	t.unified = unix.Statfs(mountPoint, &mount) == nil && mount.Type == unix.CGROUP2_SUPER_MAGIC
	for line := range strings.Lines(string(membership)) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case len(fields) != 3:
		case t.unified && fields[0] == "0":
			t.findUnified(filepath.Join(mountPoint, fields[2]))
		case !t.unified:
			t.findLegacy(strings.Split(fields[1], ","), fields[2])
			hierarchy := cmp.Or(strings.TrimPrefix(fields[1], "name="), "unified")
			if dir := filepath.Join(mountPoint, hierarchy, fields[2]); beside != "self" && writable(dir) {
				t.exits = append(t.exits, dir)
			}
		}
	}
	if BlockDevice(stateDir) == "" {
		delete(t.parents, disk)
	}
	return t
}

// findUnified picks the highest v2 cgroup that this user may write, so that stopping the daemon's own cgroup does not end its VMs.
func (t *Tree) findUnified(own string) {
	for dir := own; strings.HasPrefix(dir, mountPoint) && writable(dir) && writable(dir+"/cgroup.procs"); dir = filepath.Dir(dir) {
		// Only the true root, which has no type, may hold both processes and limited children.
		members, unread := os.ReadFile(dir + "/cgroup.procs")
		if _, err := os.Stat(dir + "/cgroup.type"); err == nil && (len(members) > 0 || unread != nil) {
			continue
		}
		available, _ := os.ReadFile(dir + "/cgroup.controllers")
		clear(t.parents)
		for _, controller := range []string{memory, cpu, pids, disk} {
			if slices.Contains(strings.Fields(string(available)), controller) {
				t.parents[controller] = filepath.Join(dir, namePrefix)
			}
		}
	}
}

// findLegacy nests VMs in the daemon's own cgroup, which cgroup v1 allows, so that the daemon's limits hold for its VMs too.
func (t *Tree) findLegacy(names []string, own string) {
	for name, controller := range map[string]string{memory: memory, cpu: cpu, pids: pids, "blkio": disk} {
		if dir := filepath.Join(mountPoint, name, own); slices.Contains(names, name) && writable(dir) {
			t.parents[controller], _ = filepath.EvalSymlinks(dir)
		}
	}
	// A kernel may be built without CPU quotas or I/O throttling.
	for controller, file := range map[string]string{cpu: "cpu.cfs_quota_us", disk: "blkio.throttle.read_bps_device"} {
		if !writable(t.parents[controller] + "/" + file) {
			delete(t.parents, controller)
		}
	}
}

func writable(path string) bool { return unix.Access(path, unix.W_OK) == nil }

// BlockDevice returns the whole disk that holds dir, as "major:minor", or "" for a filesystem that is not on a single disk.
func BlockDevice(dir string) string {
	var stat unix.Stat_t
	for unix.Stat(dir, &stat) != nil && dir != "/" {
		dir = filepath.Dir(dir)
	}
	device := fmt.Sprintf("/sys/dev/block/%d:%d/", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	if _, err := os.Stat(device + "partition"); err == nil {
		device += "../"
	}
	number, _ := os.ReadFile(device + "dev")
	return strings.TrimSpace(string(number))
}

// Version returns 1 or 2.
func (t *Tree) Version() int {
	if t.unified {
		return 2
	}
	return 1
}

// Missing lists the resources that cannot be limited here.
func (t *Tree) Missing() []string {
	return slices.DeleteFunc([]string{memory, cpu, pids, disk}, func(controller string) bool { return t.parents[controller] != "" })
}

// Search looks through all hierarchies for the group of this name, whose record is damaged. The result is good only for Remove.
func Search(name string) (Group, error) {
	g := Group{Dirs: map[string]string{}}
	err := filepath.WalkDir(mountPoint, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission):
			return nil // other cgroups come and go, and some belong to other users
		case err == nil && entry.IsDir() && entry.Name() == namePrefix+"-"+name:
			g.Dirs[path] = path
		}
		return err
	})
	return g, err
}

// Group returns the group of this name, ready for Create.
func (t *Tree) Group(name string) (Group, error) {
	g := Group{Unified: t.unified, Dirs: map[string]string{}, Exits: t.exits}
	var enable, parent string
	for controller, dir := range t.parents {
		g.Dirs[controller] = filepath.Join(dir, namePrefix+"-"+name)
		enable, parent = enable+"+"+controller+" ", dir
	}
	if !t.unified || parent == "" {
		return g, nil
	}
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return g, err
	}
	for _, dir := range []string{filepath.Dir(parent), parent} {
		if err := os.WriteFile(dir+"/cgroup.subtree_control", []byte(enable), 0); err != nil {
			return g, err
		}
	}
	return g, nil
}
