package doctor

import (
	"context"
	"slices"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/vmm/drivers"
)

// Run runs every check of this machine, for the VMM that a daemon would choose. It installs nothing.
func Run(ctx context.Context, state home.Dir) []Result {
	choice := drivers.Choice()
	results := slices.Concat(
		[]Result{checkKVM(choice)}, checkModules(),
		checkVMM(ctx, state, choice),
		[]Result{checkConfinement(state), checkEgress(), checkCgroups(state), checkAgent(), checkKernel(state), checkTools(ctx, state), checkDisk(state)},
	)
	return append(results, checkBoot(ctx, state, choice, results))
}
