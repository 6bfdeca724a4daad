// Package driver is the suite that every vmm.Driver must pass, on real VMs. MITOS_VMM chooses the driver.
package driver

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vm/scope"
	"mitos.run/mitos/internal/vm/snapshot"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/jail"
	"mitos.run/mitos/internal/vmm/process"
	"mitos.run/mitos/test/testbed"
)

var bed *testbed.Bed

func TestMain(m *testing.M) { testbed.Main(m, &bed, "shell") }

// rig is a host with a state folder of its own, and a template's snapshot to restore VMs from.
type rig struct {
	*vm.Host
	t        *testing.T
	home     home.Dir
	policy   jail.Policy
	disks    *diskstore.Store
	scopes   *scope.Set
	template *snapshot.Snapshot
}

func newRig(t *testing.T, policy jail.Policy) *rig {
	t.Helper()
	state, err := bed.NewHome(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, bed.RemoveHome(context.Background(), state)) })
	require.NoError(t, state.Create())
	policy.Cgroups = cgroup.Find(string(state))
	r := &rig{t: t, home: state, policy: policy, Host: &vm.Host{BootTimeout: 5 * time.Minute}}
	r.scopes, err = scope.Open(t.Context(), state, nil, slog.Default())
	require.NoError(t, err)
	r.disks = diskstore.New(state, slog.Default())
	r.Drivers, err = drivers.Open(t.Context(), drivers.Choice(), state, policy, r.disks)
	require.NoError(t, err)
	if drivers.NeedsDiskStore(r.Platform(), string(state)) {
		require.NoError(t, r.disks.Open(t.Context()))
		t.Cleanup(r.disks.Close)
	}
	found, err := filepath.Glob(filepath.Join(state.Templates(), "mitos-default-shell.*", "snapshots", "cpu1-memory256-*"))
	require.NoError(t, err)
	r.template, err = snapshot.Open(found[0])
	require.NoError(t, err)
	return r
}

func (r *rig) newDir() string { return filepath.Join(r.home.VMs(), strings.ToLower(rand.Text())) }

func (r *rig) restore(from *snapshot.Snapshot) *vm.VM {
	r.t.Helper()
	machine, err := r.Restore(r.t.Context(), r.newDir(), from, guest.Identity{})
	require.NoError(r.t, err)
	return machine
}

func (r *rig) agent() template.Agent {
	r.t.Helper()
	agent, err := template.LoadAgent(filepath.Join(bed.Bin, "mitos-agent"))
	require.NoError(r.t, err)
	return agent
}

// boot starts a fresh kernel on a snapshot's disks.
func (r *rig) boot(from *snapshot.Snapshot) *vm.VM {
	r.t.Helper()
	templates, err := template.Open(template.Options{Home: r.home, Scopes: r.scopes, Host: r.Host, Agent: r.agent(), Log: slog.Default()})
	require.NoError(r.t, err)
	machine, err := templates.Boot(r.t.Context(), r.newDir(), template.DisksOf(from), "")
	require.NoError(r.t, err)
	return machine
}

// stage returns a new, empty folder.
func (r *rig) stage() string {
	r.t.Helper()
	dir, err := r.scopes.Node.Stage("")
	require.NoError(r.t, err)
	return dir
}

func (r *rig) snapshot(machine *vm.VM) *snapshot.Snapshot {
	r.t.Helper()
	dir := r.stage()
	_, _, err := machine.Snapshot(r.t.Context(), vmm.Place{Dir: dir})
	require.NoError(r.t, err)
	stored, err := snapshot.Open(dir)
	require.NoError(r.t, err)
	return stored
}

func (r *rig) try(machine *vm.VM, line string) (string, error) {
	var output strings.Builder
	exit, err := machine.Run(r.t.Context(), guest.Command{Argv: []string{"/bin/sh", "-c", line}, Dir: "/"}, func(event api.Event) error {
		output.Write(event.Data)
		return nil
	})
	if err == nil && exit.ExitCode != 0 {
		err = fmt.Errorf("%s: exit %d: %s", line, exit.ExitCode, output.String())
	}
	return strings.TrimSpace(output.String()), err
}

func (r *rig) sh(machine *vm.VM, line string) string {
	r.t.Helper()
	output, err := r.try(machine, line)
	require.NoError(r.t, err)
	return output
}

// process returns a second handle on a machine's VMM.
func (r *rig) process(machine *vm.VM) *process.Process {
	r.t.Helper()
	p, err := process.Find(machine.Dir)
	require.NoError(r.t, err)
	p.Detach()
	return p
}

func read(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.TrimSpace(string(content))
}
