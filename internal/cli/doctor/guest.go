//go:build linux

package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"

	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/util/sbin"
)

func checkAgent() Result {
	if _, err := template.FindAgent(); err != nil {
		return failed("agent", err)
	}
	return ok("agent", "mitos-agent is a static executable")
}

func checkKernel(state home.Dir) Result {
	const name = "guest-kernel"
	installed, err := kernel.Installed(state)
	if errors.Is(err, fs.ErrNotExist) {
		return Result{name, Warn, "none is installed yet", "Run `mitos setup`, or let the first sandbox install a kernel."}
	} else if err != nil {
		return Result{name, Fail, err.Error(), fmt.Sprintf("Delete %s, and run `mitos setup`.", state.Kernel())}
	}
	if installed.AllModules != nil && !*installed.AllModules {
		return Result{name, Warn, fmt.Sprintf("Linux %s, from %s, is installed without its modules, so Docker may not work in a sandbox", installed.Release, installed.Origin),
			"Run `mitos setup`, which looks for them again. If they are gone, remove " + state.Kernel() + " to get the distribution's present kernel, " +
				"or run `mitos setup --kernel FILE --modules DIR`. Templates are then rebuilt."}
	}
	return ok(name, "Linux %s, from %s", installed.Release, installed.Origin)
}

func checkTools(ctx context.Context, state home.Dir) Result {
	const name = "build-tools"
	if _, err := sbin.Mkfs(); err != nil {
		return failed(name, err)
	}
	if installed, err := guestfiles.Pack(state, pack.Python); err != nil {
		return failed(name, err)
	} else if installed != nil {
		return ok(name, "packs come from the installed guest files")
	}
	if _, err := apt.Find(ctx); err != nil {
		return ok(name, "packs come from public images")
	}
	if _, err := exec.LookPath(apt.Bootstrapper); err != nil {
		return Result{name, Warn, "the python pack comes from a large public image, because " + apt.Bootstrapper + " is not installed",
			"Run `sudo apt-get install " + apt.Bootstrapper + " uidmap`."}
	}
	return ok(name, "packs come from the apt mirror")
}
