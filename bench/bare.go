package main

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/firecracker"
	"mitos.run/mitos/internal/vmm/jail"
)

// bare measures baselines. It drives the same VMM, kernel and agent directly: no daemon, no HTTP, no cgroup, no jailer and no journal.
type bare struct {
	*vm.Host
	*lab
	template *snapshot.Snapshot
	// jailCost is the milliseconds that a driver spends on confining a VMM. It is subtracted from every baseline that starts a VMM.
	jailCost float64
}

func (l *lab) newBare() *bare {
	b := &bare{lab: l, Host: &vm.Host{BootTimeout: 1 << 40, Drivers: must(drivers.Open(l.ctx, drivers.Choice(), l.home, jail.Policy{}, nil))}}
	if b.Platform().VMM == firecracker.Name {
		programs := must(firecracker.Find(l.ctx, l.home.Firecracker()))
		programs.Jailer = ""
		b.Drivers[0] = must(firecracker.New(jail.Policy{}, programs, nil))
	}
	found := must(filepath.Glob(filepath.Join(l.home.Templates(), template.DefaultName(image)+".*", "snapshots", "cpu1-memory512-*")))
	b.template = must(snapshot.Open(found[0]))
	var costs series
	for range l.samples {
		costs = append(costs, timed(func() { check(jail.Policy{}.Check()) }))
	}
	b.jailCost = costs.summary("ms").P50
	return b
}

func (b *bare) newDir() string {
	return filepath.Join(b.home.VMs(), "bare-"+strings.ToLower(rand.Text()))
}

func (b *bare) exec(client *guest.Client, argv ...string) {
	exit := must(client.Run(b.ctx, guest.Command{Argv: argv, Dir: "/"}, func(api.Event) error { return nil }))
	if exit.ExitCode != 0 {
		check(errors.New(argv[len(argv)-1] + " failed"))
	}
}

// newVM restores the template, and runs one exec in the guest.
func (b *bare) newVM() *vm.VM {
	machine := must(b.Restore(b.ctx, b.newDir(), b.template, guest.Identity{}))
	b.exec(machine.Client, noop)
	return machine
}

func destroy(machine *vm.VM) {
	if machine != nil {
		check(machine.Destroy(context.Canceled))
	}
}

// restore times a restore, up to the first exec's result.
func (b *bare) restore() float64 {
	b.settle()
	var machine *vm.VM
	defer func() { destroy(machine) }()
	return timed(func() { machine = b.newVM() }) - b.jailCost
}

// boot times a cold boot, up to the first exec's result.
func (b *bare) boot() float64 {
	work := must(os.MkdirTemp(b.home.Staging(), "boot-"))
	defer os.RemoveAll(work)
	agent := must(template.LoadAgent(filepath.Join(b.bed.Bin, "mitos-agent")))
	disks := template.Disks{Shape: b.template.Shape, ReadOnly: []string{b.template.Path(vmm.RootFile)}, Modules: b.template.Path(vmm.ModulesFile)}
	spec := must(agent.BootSpec(b.ctx, must(kernel.Installed(b.home)), disks, work))
	b.settle()
	var machine *vm.VM
	defer func() { destroy(machine) }()
	return timed(func() {
		machine = must(b.Boot(b.ctx, b.newDir(), spec, snapshot.Guest{}, ""))
		check(machine.Mount(b.ctx, protocol.Mount{Modules: spec.Shape.Modules}))
		b.exec(machine.Client, noop)
	}) - b.jailCost
}
