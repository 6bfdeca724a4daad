package clusterbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/internal/storage/home"
)

// Node is a kubelet and a containerd, in namespaces of their own. Kill and Start must not overlap its other uses.
type Node struct {
	machine
	// Home is its /var/lib/mitos, as the test sees it.
	Home home.Dir

	// init is its first process, or nil while it is off.
	init    *exec.Cmd
	cgroups cgroups
}

func newNode(m machine) *Node { return &Node{machine: m, Home: m.home()} }

func (n *Node) join(ctx context.Context) error {
	if err := n.install(ctx, briskPace); err != nil {
		return err
	}
	return n.Start(ctx)
}

// Start boots a node that was killed, with its disk as it was left, and returns when it is Ready.
func (n *Node) Start(ctx context.Context) (err error) {
	if n.init != nil {
		return fmt.Errorf("%s is running already", n.Name)
	}
	c, since := n.cluster, time.Now()
	logs := filepath.Join(c.Logs, n.Name)
	if err := os.MkdirAll(logs, 0o755); err != nil {
		return err
	}
	// It waits to be given its cgroups and its cable, since a cgroup namespace starts from where its maker is.
	cmd := exec.Command("sh", "-ec", `read -r _; exec unshare --cgroup bash "$@"`, "sh",
		c.path("scripts", "isolate.sh"), n.Name, n.Address, c.Address, n.lib(), logs)
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC, Setsid: true,
	}
	gate, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	defer gate.Close()
	if err := c.startLogged(cmd, filepath.Join(n.Name, "init")); err != nil {
		return err
	}
	n.init = cmd
	if n.cgroups, err = c.cgroups.child(n.Name); err != nil {
		return err
	}
	// It stays the same over a restart, so that no neighbour has a stale one.
	mac := fmt.Sprintf("02:00:00:00:00:%02x", n.number)
	if err := errors.Join(n.cgroups.add(cmd.Process.Pid), run(ctx, "ip", "link", "add", n.Name, "master", "cluster", "up",
		"type", "veth", "peer", "eth0", "address", mac, "netns", strconv.Itoa(cmd.Process.Pid))); err != nil {
		return err
	}
	if _, err := fmt.Fprintln(gate); err != nil {
		return err
	}
	return n.awaitReady(ctx, since, startTimeout)
}

// Kill is a power cut: all of its processes die at once, and their peers are not told. It is NotReady some 15 s later.
func (n *Node) Kill() error {
	if n.init == nil {
		return nil
	}
	err := errors.Join(run(context.Background(), "ip", "link", "delete", n.Name), n.init.Process.Kill())
	_ = n.init.Wait() // it says that it was killed
	err = errors.Join(err, n.cgroups.remove())
	n.init, n.cgroups = nil, nil
	return err
}

// Command returns one that runs as root on the node.
func (n *Node) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if n.init == nil {
		return &exec.Cmd{Path: program, Err: fmt.Errorf("%s is off", n.Name)}
	}
	enter := []string{"--target", strconv.Itoa(n.init.Process.Pid), "--mount", "--uts", "--ipc", "--net", "--pid", "--cgroup", program}
	return exec.CommandContext(ctx, "nsenter", append(enter, args...)...)
}

// Process is one on a node.
type Process struct {
	// PID is as the test sees it, so the test can send it signals.
	PID  int
	Args []string
}

// Processes lists those that live on the node, in pods or not.
func (n *Node) Processes() (processes []Process) {
	for _, pid := range n.cgroups.members() {
		if line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); len(line) > 0 {
			processes = append(processes, Process{pid, strings.Split(strings.TrimSuffix(string(line), "\x00"), "\x00")})
		}
	}
	return processes
}
