//go:build linux

package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/apparmor"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/kernel"
	"mitos.run/mitos/internal/vmm/drivers"
)

func (a *app) setupCommand() *cobra.Command {
	var given kernel.Source
	var packName, guestFiles string
	command := &cobra.Command{
		Use:   "setup",
		Short: "Find a VMM and a guest kernel, and build the default pack",
		Long: `Find a VMM and a guest kernel, and build the default pack. If you skip this, the first use of mitos does it.

On a host with KVM it installs Firecracker, unless Firecracker is already on the PATH.
The guest kernel is the --kernel file; else the distribution's package, from the apt mirror; else the host's own kernel.
A host without apt or without a network takes the kernel, busybox and the python pack from --guest-files.`,
		Args: cobra.NoArgs,
		RunE: a.withLocalDaemon(func(ctx context.Context, state home.Dir, owner *home.Owner, _ []string) error {
			if err := state.Create(); err != nil {
				return err
			}
			// The steps that need no network come first, so that they are done even if Firecracker cannot be downloaded.
			if guestFiles != "" {
				if err := guestfiles.Install(ctx, state, guestFiles); err != nil {
					return err
				}
			}
			if err := installKernel(ctx, state, given); err != nil {
				return err
			}
			if err := installVMM(ctx, state, owner); err != nil {
				return err
			}
			return a.trySandbox(ctx, packName)
		}),
	}
	command.Flags().StringVar(&guestFiles, "guest-files", "", "a mitos-guest package, to take the kernel, busybox and the python pack from")
	command.Flags().StringVar(&given.Image, "kernel", "", "a vmlinuz or vmlinux to boot guests with")
	command.Flags().StringVar(&given.Modules, "modules", "", "folder of the modules for --kernel (default: lib/modules/RELEASE near the kernel, or the host's modules)")
	command.Flags().StringVar(&packName, "pack", api.DefaultPack, "the pack to build: python, dev or shell")
	command.AddCommand(apparmorProfileCommand())
	return command
}

func apparmorProfileCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "apparmor-profile [FOLDER]",
		Short: "Print the AppArmor profile that mitos needs on Ubuntu 24.04 without root",
		Long: "Print the AppArmor profile that lets mitos and forkd use user namespaces. `mitos doctor` says when it is needed, and how to load it.\n" +
			"FOLDER is the folder that holds mitos and forkd. The default is this program's folder.",
		Args: cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			program, err := os.Executable()
			if err != nil {
				return err
			}
			folder := filepath.Dir(program)
			if len(args) > 0 {
				folder = args[0]
			}
			profile, err := apparmor.ProfileFor(folder)
			if err != nil {
				return err
			}
			_, err = fmt.Print(profile.Text)
			return err
		},
	}
}

func installVMM(ctx context.Context, state home.Dir, owner *home.Owner) error {
	installed, err := drivers.Install(ctx, drivers.Choice(), state)
	if installed && owner != nil {
		report("The running daemon still uses its old VMM. Run `mitos daemon stop` to switch; sandboxes keep running.")
	}
	return err
}

func installKernel(ctx context.Context, state home.Dir, given kernel.Source) error {
	if given.Image == "" {
		if given.Modules != "" {
			return api.Invalid("command line", "--modules applies only together with --kernel", "Add --kernel FILE.")
		}
		return kernel.RetryModules(ctx, state)
	}
	given.Origin = given.Image
	_, err := kernel.Install(ctx, state, given)
	return err
}

// trySandbox creates and terminates a sandbox. That makes the daemon install whatever is still missing, and proves that it works.
func (a *app) trySandbox(ctx context.Context, packName string) error {
	server, err := a.connect(ctx, client.Local)
	if err != nil {
		return err
	}
	began := time.Now()
	created, err := server.Create(ctx, api.CreateRequest{LanguagePack: packName, TTLSeconds: 60})
	if err != nil {
		return err
	}
	if err := server.Sandbox(created.ID).Terminate(ctx); err != nil {
		return err
	}
	report(fmt.Sprintf("Ready after %.1f s: the %s pack runs, with %s isolation.", time.Since(began).Seconds(), packName, created.Isolation))
	return nil
}
