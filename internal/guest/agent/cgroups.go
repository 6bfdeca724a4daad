package agent

import (
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// mountWorkloadCgroup creates the workload's cgroup, and makes it the only part of the hierarchy that commands can see.
// A container engine creates its cgroups below the root that it sees. So its containers are frozen with the rest of the workload.
func mountWorkloadCgroup() error {
	const root, workload = "/cgroup", "/cgroup/workload"
	if err := mountAll(mount{"cgroup2", root, "cgroup2", hardened, ""}); err != nil {
		return err
	}
	if err := os.Mkdir(workload, 0o755); err != nil {
		return err
	}
	// A cgroup namespace has its root at the cgroup of the process that creates it. So the agent enters the workload for a moment.
	moveAgentTo := func(cgroup string) error { return os.WriteFile(cgroup+"/cgroup.procs", []byte("0"), 0) }
	if err := moveAgentTo(workload); err != nil {
		return err
	}
	if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_UNSHARE, unix.CLONE_NEWCGROUP, 0, 0); errno != 0 {
		return errno
	}
	if err := moveAgentTo(root); err != nil {
		return err
	}
	if err := enableControllers(root, "cpu", "cpuset", "io", "memory", "pids"); err != nil {
		return err
	}
	return mountAll(mount{workload, workloadDir, "", unix.MS_BIND, ""})
}

// enableControllers enables, for the children of a cgroup, each of the wanted controllers that the kernel has.
func enableControllers(cgroup string, wanted ...string) error {
	available, err := os.ReadFile(cgroup + "/cgroup.controllers")
	if err != nil {
		return err
	}
	var changes []string
	for controller := range strings.FieldsSeq(string(available)) {
		if slices.Contains(wanted, controller) {
			changes = append(changes, "+"+controller)
		}
	}
	return os.WriteFile(cgroup+"/cgroup.subtree_control", []byte(strings.Join(changes, " ")), 0)
}
