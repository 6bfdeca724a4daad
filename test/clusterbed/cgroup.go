package clusterbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	cgroupRoot   = "/sys/fs/cgroup"
	cgroupPrefix = "mitos-cluster-"
)

// cgroups is one control group, given as its folder in each cgroup hierarchy.
type cgroups []string

// clusterCgroups creates the group that holds this process's nodes. It also removes groups left behind by test processes that were killed.
func clusterCgroups() (cgroups, error) {
	parent, err := parentCgroups()
	if err != nil {
		return nil, err
	}
	for _, dir := range parent {
		others, _ := filepath.Glob(filepath.Join(dir, cgroupPrefix+"*"))
		for _, other := range others {
			owner := strings.TrimPrefix(filepath.Base(other), cgroupPrefix)
			if _, err := os.Stat("/proc/" + owner); err != nil {
				_ = removeTree(other) // this fails, harmlessly, if the group is still in use
			}
		}
	}
	return parent.child(cgroupPrefix + strconv.Itoa(os.Getpid()))
}

// parentCgroups returns the group in which the cluster's group is created. With cgroup v1 that is this process's own group, so its limits
// apply to the cluster. With cgroup v2 it is the root, because a group that holds processes cannot enable controllers for its children.
func parentCgroups() (parent cgroups, err error) {
	if _, err := os.Stat(filepath.Join(cgroupRoot, "cgroup.controllers")); err == nil {
		return cgroups{cgroupRoot}, nil
	}
	own, err := os.ReadFile("/proc/self/cgroup")
	for line := range strings.Lines(string(own)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		hierarchy := strings.TrimPrefix(fields[1], "name=")
		if hierarchy == "" {
			hierarchy = "unified"
		}
		dir := filepath.Join(cgroupRoot, hierarchy, fields[2])
		if _, err := os.Stat(dir); err == nil {
			parent = append(parent, dir)
		}
	}
	return parent, err
}

func (g cgroups) child(name string) (child cgroups, err error) {
	for _, parent := range g {
		dir := filepath.Join(parent, name)
		child = append(child, dir)
		if failure := os.Mkdir(dir, 0o755); failure != nil {
			return child, errors.Join(err, failure)
		}
		if controllers, absent := os.ReadFile(filepath.Join(parent, "cgroup.controllers")); absent == nil {
			for _, controller := range strings.Fields(string(controllers)) {
				err = errors.Join(err, os.WriteFile(filepath.Join(parent, "cgroup.subtree_control"), []byte("+"+controller), 0))
			}
			continue
		}
		// With cgroup v1, a new cpuset has no CPUs or memory nodes, and accepts no process until it is given some.
		for _, setting := range []string{"cpuset.cpus", "cpuset.mems"} {
			if value, absent := os.ReadFile(filepath.Join(parent, setting)); absent == nil {
				err = errors.Join(err, os.WriteFile(filepath.Join(dir, setting), value, 0))
			}
		}
	}
	return child, err
}

func (g cgroups) add(pid int) (err error) {
	for _, dir := range g {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, "cgroup.procs"), []byte(strconv.Itoa(pid)), 0))
	}
	return err
}

// members lists the processes in the group and below it.
func (g cgroups) members() (pids []int) {
	if len(g) == 0 {
		return nil
	}
	for _, dir := range folders(g[0]) {
		list, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs")) // a pod may have just ended
		for _, field := range strings.Fields(string(list)) {
			pid, _ := strconv.Atoi(field)
			pids = append(pids, pid)
		}
	}
	return pids
}

// remove deletes the group and its subgroups. It waits up to 10 seconds for processes that are still exiting.
func (g cgroups) remove() (failures error) {
	deadline := time.Now().Add(10 * time.Second)
	for _, dir := range g {
		err := removeTree(dir)
		for ; errors.Is(err, syscall.EBUSY) && time.Now().Before(deadline); err = removeTree(dir) {
			time.Sleep(pollInterval)
		}
		failures = errors.Join(failures, err)
	}
	return failures
}

func removeTree(root string) error {
	for _, dir := range slices.Backward(folders(root)) {
		if err := syscall.Rmdir(dir); err != nil {
			return fmt.Errorf("remove %s: %w", dir, err)
		}
	}
	return nil
}

func folders(root string) (dirs []string) {
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return nil
	})
	return dirs
}
