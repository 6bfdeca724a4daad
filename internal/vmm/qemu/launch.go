package qemu

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"mitos.run/mitos/internal/util/unixsock"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/pages"
	"mitos.run/mitos/internal/vmm/process"
)

const (
	monitorSocket = "qmp.sock"
	agentSocket   = "agent.sock"
)

// launch starts QEMU with its guest paused. QEMU has a kernel if boot is set, and otherwise waits for a saved state.
func (d *Driver) launch(ctx context.Context, dir string, shape vmm.Shape, boot *vmm.BootSpec) (*machine, error) {
	command := commandLine{args: []string{d.binary}, dir: dir}
	defer command.close()
	command.machine(d.platform.Hardware, shape)
	command.add("-bios", d.firmware)
	if boot != nil {
		command.bootDisks(shape)
		command.kernel(d.platform, boot)
	} else {
		command.emptyDisks(shape)
		command.add("-incoming", "defer")
	}
	firstMonitor := command.channels()
	command.network(d.tap)
	command.balloon()
	var p *process.Process
	err := command.err
	if err == nil {
		p, err = d.policy.Start(ctx, dir, d.jailSpec(shape, &command))
	}
	if err != nil {
		if firstMonitor != nil {
			firstMonitor.Close()
		}
		return nil, err
	}
	// The listeners must close here, or a QEMU that died would leave its clients waiting.
	command.close()

	m := newMachine(p, dir, shape)
	_, err = m.start(ctx, func() error {
		if err := m.monitor.use(firstMonitor); err != nil {
			return err
		}
		return d.prepare(ctx, m)
	})
	return m, err
}

// start runs steps that lead up to a running guest. If they fail, or ctx ends first, it ends the process.
func (m *machine) start(ctx context.Context, steps func() error) (vmm.Machine, error) {
	if err := m.Attempt(ctx, steps); err != nil {
		m.Detach()
		return nil, err
	}
	return m, nil
}

func (d *Driver) jailSpec(shape vmm.Shape, command *commandLine) jail.Spec {
	spec := jail.Spec{
		Argv: command.args, Files: command.files, Visible: d.visible(), KVM: d.platform.Hardware,
		// The allowance is for QEMU itself, its translated code, and its pool of up to 64 I/O threads.
		Limits: shape.Limits(256<<20, 96), GuestBytes: shape.MemoryBytes(),
		// A qcow2 layer is a little larger than the disk that it holds.
		MaxFileSize: slices.Max(shape.DiskSizes()) / 8 * 9,
	}
	if d.tap {
		spec.Tap = jail.TapAsFile
	}
	return spec
}

// prepare readies a QEMU that has just started for a boot or a restore.
func (d *Driver) prepare(ctx context.Context, m *machine) (err error) {
	// The agent's socket is connected before the state loads, so that the agent never sees its host go away.
	if m.firstConn, err = unixsock.Dial(ctx, filepath.Join(m.dir, agentSocket)); err != nil {
		return err
	}
	ram, err := m.findRAM()
	if err != nil {
		return err
	}
	m.setRAMAddress(ram)
	if err := m.writeRecord(); err != nil {
		return err
	}
	if d.tracking {
		// If a security policy forbids tracking, forks still work, but a large fork pauses for longer.
		_ = pages.WhileIdle(m.PID, func(qemu *pages.Tracee) error { return qemu.PrepareTracking(m.Process) })
	}
	return nil
}

// visible lists what QEMU needs in order to run: itself, its libraries and its firmware.
func (d *Driver) visible() []string {
	paths := append(jail.Libraries(), d.binary)
	prefix := filepath.Dir(filepath.Dir(d.binary))
	for _, folder := range []string{"lib", "lib64", "share/qemu"} {
		if path := filepath.Join(prefix, folder); !slices.Contains(paths, path) {
			if _, err := os.Stat(path); err == nil {
				paths = append(paths, path)
			}
		}
	}
	return paths
}
