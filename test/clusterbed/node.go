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

// Node is a kubelet and a containerd in their own namespaces. Kill and Start must not run at the same time as any other method.
type Node struct {
	machine
	// Home is the path at which the test sees the node's /var/lib/mitos.
	Home home.Dir

	// init is the node's first process, or nil while the node is off.
	init    *exec.Cmd
	cgroups cgroups
}

func newNode(m machine) *Node { return &Node{machine: m, Home: m.home()} }

func (n *Node) join(ctx context.Context) error {
	if err := n.install(ctx, fastTiming); err != nil {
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
	// The process waits for a line on stdin, until it has been given its cgroups and its network link.
	// Only then does it make its cgroup namespace, because that namespace is rooted at the cgroup of the process that makes it.
	cmd := exec.Command("sh", "-ec", `read -r _; exec unshare --cgroup bash "$@"`, "sh",
		c.path("scripts", "node-init.sh"), n.Name, n.Address, c.Address, n.lib(), logs)
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + os.Getenv("PATH")}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC, Setsid: true,
	}
	proceed, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	defer proceed.Close()
	if err := c.startLogged(cmd, filepath.Join(n.Name, "init")); err != nil {
		return err
	}
	n.init = cmd
	if n.cgroups, err = c.cgroups.child(n.Name); err != nil {
		return err
	}
	// The MAC address stays the same across restarts, so that no other node's ARP cache goes stale.
	mac := fmt.Sprintf("02:00:00:00:00:%02x", n.number)
	if err := n.cgroups.add(cmd.Process.Pid); err != nil {
		return err
	}
	if err := run(ctx, "ip", "link", "add", n.Name, "master", "cluster", "up",
		"type", "veth", "peer", "eth0", "address", mac, "netns", strconv.Itoa(cmd.Process.Pid)); err != nil {
		return err
	}
	if _, err := fmt.Fprintln(proceed); err != nil {
		return err
	}
	return n.awaitReady(ctx, since, startTimeout)
}

// Kill simulates a power cut. All the node's processes die at once, and their peers are not told. The node is NotReady about 15 s later.
func (n *Node) Kill() error {
	if n.init == nil {
		return nil
	}
	err := errors.Join(run(context.Background(), "ip", "link", "delete", n.Name), n.init.Process.Kill())
	_ = n.init.Wait() // the error only reports the kill
	err = errors.Join(err, n.cgroups.remove())
	n.init, n.cgroups = nil, nil
	return err
}

// Command returns a command that runs as root on the node.
func (n *Node) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	if n.init == nil {
		return &exec.Cmd{Path: program, Err: fmt.Errorf("%s is off", n.Name)}
	}
	enter := []string{"--target", strconv.Itoa(n.init.Process.Pid), "--mount", "--uts", "--ipc", "--net", "--pid", "--cgroup", program}
	return exec.CommandContext(ctx, "nsenter", append(enter, args...)...)
}

// Process is a process on a node.
type Process struct {
	// PID is the process's id in the test's PID namespace, so the test can send it signals.
	PID  int
	Args []string
}

// Processes lists the node's processes, whether or not they are in pods.
func (n *Node) Processes() (processes []Process) {
	for _, pid := range n.cgroups.members() {
		if line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); len(line) > 0 {
			processes = append(processes, Process{pid, strings.Split(strings.TrimSuffix(string(line), "\x00"), "\x00")})
		}
	}
	return processes
}
