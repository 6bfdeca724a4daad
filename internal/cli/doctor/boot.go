//go:build linux

package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/jail"
)

// bootTimeoutVariable is the variable behind forkd's --boot-timeout.
const bootTimeoutVariable = "MITOS_BOOT_TIMEOUT"

// checkBoot boots a guest as a daemon would, and waits for its agent. It tries only if no earlier check has failed.
func checkBoot(ctx context.Context, state home.Dir, choice string, earlier []Result) Result {
	const name = "guest-boot"
	if slices.ContainsFunc(earlier, func(r Result) bool { return r.Status == Fail }) {
		return Result{name, Warn, "not tried, because another check failed", "Fix that failure, and run `mitos doctor` again."}
	}
	linux, err := kernel.Installed(state)
	if err != nil {
		return Result{name, Warn, "not tried, because no guest kernel is installed", "Run `mitos setup`, which installs a kernel and boots it."}
	}
	host, err := openHost(ctx, state, choice)
	if err != nil {
		return failed(name, err)
	}
	began := time.Now()
	err = host.RetryStalledBoot(ctx, func(ctx context.Context) error { return bootGuest(ctx, host, state, linux) })
	if err == nil {
		return ok(name, "a guest booted on %s and answered in %.1f s", host.Platform().VMM, time.Since(began).Seconds())
	}
	result := failed(name, err)
	if api.HasCode(err, api.CodeBootFailed) {
		// Replace the error's own remedy, which is to run `mitos doctor`.
		result.Remedy = "Try another kernel with `mitos setup --kernel FILE`, or another VMM with MITOS_VMM. On a slow host, raise " + bootTimeoutVariable + "."
	}
	return result
}

// openHost returns a host that confines its VMs as a daemon does.
func openHost(ctx context.Context, state home.Dir, choice string) (*vm.Host, error) {
	var host vm.Host
	var err error
	if text := os.Getenv(bootTimeoutVariable); text != "" {
		if host.BootTimeout, err = time.ParseDuration(text); err != nil || host.BootTimeout < 0 {
			return nil, api.Invalid(bootTimeoutVariable, "it is not a length of time", "Set it to a time such as 2m, or unset it.")
		}
	}
	if err := state.Create(); err != nil {
		return nil, err
	}
	host.Drivers, err = drivers.Open(ctx, choice, state, jail.Policy{StateDir: string(state), Cgroups: cgroup.Find(string(state))}, nil)
	return &host, err
}

// bootGuest boots a guest with empty disks, and destroys it. The guest holds no user's data, so its console is safe to quote.
// Its folders are in the state folder, where the next daemon reclaims them if this process is killed.
func bootGuest(ctx context.Context, host *vm.Host, state home.Dir, linux *kernel.Kernel) error {
	agent, err := template.FindAgent()
	if err != nil {
		return err
	}
	name := "doctor-" + strings.ToLower(rand.Text()[:10])
	work := filepath.Join(state.Staging(), name)
	if err := os.Mkdir(work, 0o700); err != nil {
		return err
	}
	defer os.RemoveAll(work)

	shape := vmm.Shape{CPUs: 1, MemoryMiB: 256, DiskMiB: 64}
	writeEmptyDisk := func(_ int, path string) error { return sparse.WriteFile(path, nil, int64(shape.DiskMiB)<<20) }
	root := filepath.Join(work, "empty")
	if err := writeEmptyDisk(0, root); err != nil {
		return err
	}
	spec, err := agent.BootSpec(ctx, linux, template.Disks{Shape: shape, ReadOnly: []string{root}, Write: writeEmptyDisk}, work)
	if err != nil {
		return err
	}
	guest, err := host.Boot(ctx, filepath.Join(state.VMs(), name), spec, snapshot.Guest{Kernel: linux.ID}, "")
	if err != nil {
		return err
	}
	return guest.Destroy(errors.New("the check is over"))
}
