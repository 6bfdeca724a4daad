//go:build soak

package soak

// This file injects the faults that end the daemon, and checks what the next daemon has made of the sandboxes.

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
)

// restart stops the daemon in the middle of the workers' requests, and calls startAgain, which must leave a new daemon running.
// The workers wait until the new daemon has been checked, so startAgain may use their models.
func (in *injector) restart(signal syscall.Signal, startAgain func() error) error {
	defer in.faults.all.begin()()
	stopErr := in.host.stop(signal)
	in.models.Lock()
	defer in.models.Unlock()
	if err := errors.Join(stopErr, startAgain()); err != nil {
		return err
	}
	for _, w := range in.workers {
		if err := w.checkSandboxes(); err != nil {
			return err
		}
		if err := w.repeatForks(); err != nil {
			return err
		}
	}
	return nil
}

func (in *injector) restartAfter(signal syscall.Signal) error {
	return in.restart(signal, in.host.start)
}

// checkSandboxes checks that the daemon has each of the worker's sandboxes, in the right phase and with its checkpoints.
func (w *worker) checkSandboxes() error {
	for _, s := range w.sandboxes {
		if s.terminating {
			continue
		}
		described, err := w.host.Sandbox(s.id).Get(w.t.Context())
		if err != nil {
			return fmt.Errorf("%s has vanished: %w", s.id, err)
		}
		expected := api.PhaseReady
		if s.paused {
			expected = api.PhasePaused
		}
		lostToAFault := described.Phase == api.PhaseLost && !s.paused && w.faults.isVictim(s.id)
		if described.Phase != expected && !lostToAFault && s != w.busyWith {
			return fmt.Errorf("%s is %s, not %s: %s", s.id, described.Phase, expected, described.Reason)
		}
		listed, err := w.host.Sandbox(s.id).Checkpoints(w.t.Context())
		if err != nil {
			return err
		}
		for id := range s.checkpoints {
			if !slices.ContainsFunc(listed, func(c api.Checkpoint) bool { return c.ID == id }) {
				return fmt.Errorf("%s no longer has its checkpoint %s", s.id, id)
			}
		}
	}
	return nil
}

// killDuringFork kills the daemon at a random moment of a worker's next fork, or just after it. The worker then repeats the fork.
func (in *injector) killDuringFork() error {
	select {
	case <-in.faults.forkBegins:
	case <-in.ctx.Done():
		return errNoTarget
	}
	time.Sleep(upTo(in.random, time.Duration(in.faults.lastForkTook.Load())))
	return in.restartAfter(syscall.SIGKILL)
}

// rebootHost kills the daemon and every VMM. The next daemon must list each sandbox that was not paused as lost.
func (in *injector) rebootHost() error {
	defer in.faults.kills.begin()()
	return in.restart(syscall.SIGKILL, func() error {
		if err := in.host.killAll(); err != nil {
			return err
		}
		if err := in.host.start(); err != nil {
			return err
		}
		listed, err := in.host.List(in.t.Context())
		for _, s := range listed {
			if s.Phase == api.PhaseLost {
				in.faults.victims.Store(s.ID, true)
			} else if s.Phase != api.PhasePaused {
				return fmt.Errorf("%s is %s after a reboot: %s", s.ID, s.Phase, s.Reason)
			}
		}
		return err
	})
}

// limitDescriptors starts daemons that have too few descriptors to adopt every VM. They must leave all the VMs running.
func (in *injector) limitDescriptors() error {
	if len(in.host.runningVMs()) == 0 {
		return errNoTarget
	}
	return in.restart(syscall.SIGKILL, func() error {
		vms := in.workersVMs()
		// With the lowest limits a daemon cannot start, and with the highest it can adopt most of the VMs.
		const lowest, perVM, tries = 16, 8, 3
		step := 1 + (lowest+perVM*len(vms))/tries
		for try := range tries {
			limit := lowest + try*step + in.random.IntN(step)
			in.host.startAndStopWithDescriptors(limit)
			if err := in.host.checkStillRunning(vms); err != nil {
				return fmt.Errorf("with %d descriptors: %w", limit, err)
			}
		}
		return in.host.start()
	})
}

// workersVMs returns the running VMs that no daemon has a reason to end, by their sandbox's id. The workers must be waiting.
func (in *injector) workersVMs() map[string]runningVM {
	vms := in.host.runningVMs()
	maps.DeleteFunc(vms, func(id string, _ runningVM) bool {
		_, s := in.find(id)
		return s == nil || s.terminating || in.faults.isVictim(id)
	})
	return vms
}

// find returns the sandbox that has an id, and its worker. Both are nil if no worker knows of the sandbox.
func (in *injector) find(id string) (*worker, *sandbox) {
	for _, w := range in.workers {
		for _, s := range w.sandboxes {
			if s.id == id {
				return w, s
			}
		}
	}
	return nil, nil
}

// damageRecord cuts or empties one record of a running VM while the daemon is stopped. The next daemon must report that, and end no VM.
// The record is then restored, or the sandbox is booted from its disks.
func (in *injector) damageRecord() error {
	if len(in.host.runningVMs()) == 0 {
		return errNoTarget
	}
	var damaged bool
	err := in.restart(syscall.SIGTERM, func() error {
		vms := in.workersVMs()
		if len(vms) == 0 {
			return in.host.start()
		}
		damaged = true
		return in.startWithDamagedRecord(vms, pick(in.random, vms))
	})
	if err == nil && !damaged {
		return errNoTarget
	}
	return err
}

func (in *injector) startWithDamagedRecord(vms map[string]runningVM, id string) error {
	dir := vms[id].dir
	driverRecord := "qemu.json"
	if _, err := os.Stat(filepath.Join(dir, driverRecord)); err != nil {
		driverRecord = "firecracker.json"
	}
	name := []string{driverRecord, processRecord, sandboxRecord}[in.random.IntN(3)]
	record := filepath.Join(dir, name)
	whole, err := os.ReadFile(record)
	if err != nil {
		return err
	}
	if err := os.Truncate(record, int64(in.random.IntN(2)*len(whole)/2)); err != nil {
		return err
	}
	if err := in.host.start(); err != nil {
		return err
	}
	if err := errors.Join(in.host.checkStillRunning(vms), in.checkReported(id, dir)); err != nil {
		return fmt.Errorf("with %s damaged: %w", record, err)
	}

	// A sandbox whose own record is damaged is not listed, so it cannot be booted.
	if w, s := in.find(id); name != sandboxRecord && s != w.busyWith && in.random.IntN(2) == 0 {
		in.counts.add("damaged records", name+" left for a boot", 1)
		err = in.bootUnadopted(w, s, vms[id])
	} else {
		in.counts.add("damaged records", name+" restored", 1)
		err = os.WriteFile(record, whole, 0o600)
	}
	if err != nil {
		return fmt.Errorf("with %s damaged: %w", record, err)
	}
	return waitUntil("the daemon has recovered every sandbox", func() bool {
		count, err := in.host.metric(unrecoveredMetric)
		return err == nil && count == 0
	})
}

const unrecoveredMetric = "mitos_sandboxes_unrecovered"

// checkReported checks that `mitos check` and the metrics report this sandbox as left alone, and report nothing else.
func (in *injector) checkReported(id, dir string) error {
	checked, err := in.host.Check(in.t.Context())
	if err != nil {
		return err
	}
	if len(checked.Problems) != 1 || !strings.Contains(checked.Problems[0].What, id) && !strings.Contains(checked.Problems[0].What, dir) {
		return fmt.Errorf("the check should report only %s, but reports %+v", id, checked.Problems)
	}
	count, err := in.host.metric(unrecoveredMetric)
	if err == nil && count != 1 {
		return fmt.Errorf("%s is %v, not 1", unrecoveredMetric, count)
	}
	return err
}

// bootUnadopted boots a sandbox whose VM the daemon could not adopt. The old VMM must end, and the synced files must be there.
func (in *injector) bootUnadopted(w *worker, s *sandbox, old runningVM) error {
	if _, err := in.host.Sandbox(s.id).Resume(in.t.Context(), api.ResumeRequest{DiscardMemory: true}); err != nil {
		return err
	}
	if slices.Contains(in.host.descendants(), old.pid) {
		return fmt.Errorf("the old VMM of %s still runs after a boot", s.id)
	}
	s.contents.loseMemory()
	output, err := w.sumFiles(in.t.Context(), s)
	if err != nil {
		return err
	}
	return w.checkFiles(s, output)
}
