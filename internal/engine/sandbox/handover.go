package sandbox

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/machine"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/telemetry/span"
)

// handOver turns the new VMs of one request into sandboxes: it gives each a record and a token, and lists them all.
// If it fails, it destroys them all.
func (s *Service) handOver(ctx context.Context, vms []machine.Machine, record registry.Record, reservation *admission.Reservation) ([]api.Sandbox, error) {
	// A caller that has hung up would never learn the ids.
	if err := context.Cause(ctx); err != nil {
		return nil, s.destroyUnlisted(err, vms...)
	}
	if err := s.registry.TakeNameFromLost(record.Name); err != nil {
		return nil, s.destroyUnlisted(err, vms...)
	}
	// In the order of their ids, which is the order in which a repeat of the request returns them.
	slices.SortFunc(vms, func(a, b machine.Machine) int { return strings.Compare(machine.ID(a), machine.ID(b)) })
	record.CreatedAt = time.Now().UTC()
	sandboxes, results := make([]*registry.Sandbox, len(vms)), make([]api.Sandbox, len(vms))
	for i, vm := range vms {
		sb := &registry.Sandbox{Record: record}
		sb.RunOn(vm)
		sb.ID = machine.ID(vm)
		sb.Timers = s.newTimers(sb.ID)
		sandboxes[i], results[i] = sb, sb.Describe()
		results[i].Token, sb.TokenHash = registry.NewToken(sb.ID, record.Receipt)
		reservation.Promise(sb.ID)
	}
	if err := s.registry.StoreAll(sandboxes); err != nil {
		return nil, s.destroyUnlisted(err, vms...)
	}
	s.registry.Add(sandboxes...)
	s.reportReady(ctx, sandboxes)
	return results, nil
}

func (s *Service) reportReady(ctx context.Context, sandboxes []*registry.Sandbox) {
	first := sandboxes[0]
	span.Note(ctx, "org", first.Org)
	span.Note(ctx, "template", first.Template)
	span.Note(ctx, "parent", first.Parent)
	if first.Parent == "" {
		span.Note(ctx, "sandbox", first.ID)
	} else {
		s.metrics.children.Add(float64(len(sandboxes)))
	}
	for _, sb := range sandboxes {
		s.log.Info("sandbox ready", "sandbox", sb.ID, "template", sb.Template, "parent", sb.Parent)
	}
}

// destroyUnlisted destroys new VMs after a failure, and returns the failure. It skips nil VMs.
// The first VM goes last, because its record marks the others as part of an unfinished fork.
func (s *Service) destroyUnlisted(failure error, vms ...machine.Machine) error {
	err := failure
	for _, vm := range slices.Backward(vms) {
		if vm != nil {
			err = errors.Join(err, s.options.Records.Remove(vm.Dir()), vm.Destroy(failure))
		}
	}
	return err
}
