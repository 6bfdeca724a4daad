package template

import (
	"cmp"
	"fmt"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/vmm"
)

// withDefaults takes each size from the first of choices that sets it, and uses the default for a size that none sets.
func withDefaults(choices ...api.Resources) (want api.Resources) {
	for _, choice := range append(choices, api.Resources{CPU: "1", Memory: "512Mi", Disk: "8Gi"}) {
		want = api.Resources{CPU: cmp.Or(want.CPU, choice.CPU), Memory: cmp.Or(want.Memory, choice.Memory), Disk: cmp.Or(want.Disk, choice.Disk)}
	}
	return want
}

// shape returns the VM shape for a sandbox of this template that asks for these resources.
func (r *record) shape(resources api.Resources) (vmm.Shape, error) {
	shape, err := resolveShape(withDefaults(resources, r.Resources))
	shape.Overlays = r.Overlays
	for i, volume := range r.Defaults.Disks() {
		shape.VolumesMiB[i], _ = volume.Size.MiB() // it was checked with the template
	}
	return shape, err
}

func resolveShape(want api.Resources) (shape vmm.Shape, err error) {
	if shape.CPUs, err = parseInRange("cpu", want.CPU, api.Quantity.Count, "1", "32"); err != nil {
		return shape, err
	}
	if shape.MemoryMiB, err = parseInRange("memory", want.Memory, api.Quantity.MiB, "128Mi", "256Gi"); err != nil {
		return shape, err
	}
	if total, _, err := vmm.HostMemory(); err == nil && shape.MemoryBytes() > total {
		return shape, api.NewError(api.CodeNoCapacity, "no room for a VM of this size", fmt.Sprintf("the host has %d MiB of memory in all", total>>20),
			"Ask for less memory.")
	}
	shape.DiskMiB, err = parseInRange("disk", want.Disk, api.Quantity.MiB, "32Mi", "1Ti")
	return shape, err
}

// parseInRange converts a quantity with measure, and refuses one that is not between least and most.
func parseInRange(field string, value api.Quantity, measure func(api.Quantity) (int, error), least, most api.Quantity) (int, error) {
	low, _ := measure(least)
	high, _ := measure(most)
	amount, err := measure(value)
	if err == nil && (amount < low || amount > high) {
		err = fmt.Errorf("%q is out of range", string(value))
	}
	if err != nil {
		return 0, api.Invalid(field, fmt.Sprintf("%.200s", err), fmt.Sprintf("Give an amount from %q to %q.", least, most))
	}
	return amount, nil
}
