package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/engine/pool"
	"mitos.run/mitos/internal/engine/sandbox"
	"mitos.run/mitos/internal/network/egress"
	"mitos.run/mitos/internal/server"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/registries"
	"mitos.run/mitos/internal/vm"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/cgroup"
	"mitos.run/mitos/internal/vmm/diskstore"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/jail"
)

// Config holds forkd's flags.
type Config struct {
	Addr              string
	TokenFile         string
	TLSCert, TLSKey   string
	AuditLog          string
	MetricsAddr       string
	OTLPEndpoint      string
	SecretKeyFile     string
	EnableEncryption  bool
	KMS               string
	BuildAllow        []string
	Presets           []string
	ProxyByName       bool
	ImageDir          string
	Mirrors           []string
	Store             string
	PeerAddr, PeerTLS string
	ClusterAddr       string
	DevicePluginDir   string
	PreviewAddr       string
	PreviewURL        string
	VMM               string
	AllowEmulation    bool
	MaxSandboxes      int
	MemoryBudget      string
	Overcommit        float64
	KeepLost          time.Duration
	KeepLostSpace     string
	pool.Warmth
	BootTimeout time.Duration
	DiskRate    string
	KSM         bool
}

func (c Config) serverOptions(addr address, log *slog.Logger) (options server.Options, err error) {
	options = server.Options{Local: addr.socket != "", Log: log}
	if c.TokenFile != "" {
		if options.Token, err = readToken(c.TokenFile); err != nil {
			return options, err
		}
	} else if addr.public() {
		return options, api.Invalid("--addr", c.Addr+" is open to other machines, and there is no token",
			"Give --token-file, or listen on 127.0.0.1 or a Unix socket.")
	}
	if c.ImageDir != "" {
		options.ImageDir, err = filepath.Abs(c.ImageDir)
	}
	return options, errors.Join(err, server.CheckPreviewURL(c.PreviewURL, c.PreviewAddr))
}

func (c Config) engineOptions(ctx context.Context, addr address, state home.Dir, disks *diskstore.Store, log *slog.Logger) (options engine.Options, err error) {
	options = engine.Options{Options: template.Options{Home: state, Host: &vm.Host{BootTimeout: c.BootTimeout}, Log: log}, Warmth: c.Warmth}
	if min(c.MaxSandboxes, c.DefaultSpares, c.SpareVMMs, int(c.BootTimeout), int(c.IdleTimeout), int(c.KeepLost)) < 0 {
		return options, api.Invalid("command line", "a flag that takes a count or a duration has a negative value", "See `forkd --help`.")
	}
	if options.Capacity, err = c.capacity(); err != nil {
		return options, err
	}
	if options.Retention, err = c.retention(state); err != nil {
		return options, err
	}
	if options.Mirrors, err = image.ParseMirrors(c.Mirrors); err != nil {
		return options, err
	}
	if options.Remotes.Identity, err = c.peerIdentity(); err != nil {
		return options, err
	}
	policy, err := c.policy(state, log)
	if err != nil {
		return options, err
	}
	if options.Host.Presets, err = egress.NewPresets(registries.Presets(), c.Presets); err != nil {
		return options, err
	}
	if options.BuildCeiling, err = c.buildCeiling(options.Host.Presets); err != nil {
		return options, err
	}
	parent, err := c.parentProxy(log)
	if err != nil {
		return options, err
	}
	options.Host.NoNetwork = policy.CheckNetwork()
	if options.Host.NoNetwork == nil {
		policy.Firewall, options.Host.Upstream = true, egress.NewUpstream()
		options.Host.Upstream.Parent = parent
	} else if err := policy.Check(); err != nil {
		return options, err
	} else {
		log.Warn("sandboxes have no network; `mitos doctor` says why", "error", options.Host.NoNetwork)
	}
	if _, err := drivers.Install(ctx, c.VMM, state); err != nil && c.VMM != drivers.Auto {
		return options, err
	} else if err != nil {
		log.Warn("Firecracker is not available, so QEMU runs the guests; `mitos setup` says why", "error", err)
	}
	if options.Host.Drivers, err = drivers.Open(ctx, c.VMM, state, policy, disks); err != nil {
		return options, err
	}
	if !options.Host.Platform().Hardware {
		if addr.public() && !c.AllowEmulation {
			return options, api.Invalid("--addr", c.Addr+" is open to other machines, and without KVM guests would be emulated, which isolates them less well",
				"Use a host with /dev/kvm, or accept the weaker isolation with --allow-emulation.")
		}
		log.Warn("guests are emulated, without KVM: they are slower and less well isolated than with hardware virtualisation")
	}
	options.Agent, err = template.FindAgent()
	return options, err
}

// buildCeiling returns the most that --build-allow lets any build reach, or nil if the flag is not given.
func (c Config) buildCeiling(presets egress.Presets) (egress.Policy, error) {
	if c.BuildAllow == nil {
		return nil, nil
	}
	rules, err := presets.Parse(slices.DeleteFunc(slices.Clone(c.BuildAllow), func(rule string) bool { return rule == "none" }))
	return egress.Policy{rules}, err
}

func (c Config) capacity() (admission.Capacity, error) {
	capacity := admission.Capacity{MaxSandboxes: c.MaxSandboxes, Overcommit: c.Overcommit}
	if !(c.Overcommit >= 1) {
		return capacity, api.Invalid("--overcommit", "the value is below 1", "Give 1 to reserve each VM's whole memory, or a larger number if VMs use only part of their memory.")
	}
	if c.MemoryBudget == "" {
		total, _, err := vmm.HostMemory()
		capacity.MemoryBudget = total / 10 * 9
		return capacity, err
	}
	mebibytes, err := api.Quantity(c.MemoryBudget).MiB()
	if err != nil || mebibytes < 128 {
		return capacity, api.Invalid("--memory-budget", "the value is not a size of at least 128Mi", "Give a size such as 16Gi.")
	}
	capacity.MemoryBudget = int64(mebibytes) << 20
	return capacity, nil
}

// retention says how long lost sandboxes are kept. By default their disks may take a quarter of the state folder's filesystem.
func (c Config) retention(state home.Dir) (sandbox.Retention, error) {
	retention := sandbox.Retention{Time: c.KeepLost}
	if c.KeepLostSpace == "" {
		var disk syscall.Statfs_t
		err := syscall.Statfs(string(state), &disk)
		retention.Space = int64(disk.Blocks) * disk.Bsize / 4
		return retention, os.NewSyscallError("statfs", err)
	}
	mebibytes, err := api.Quantity(c.KeepLostSpace).MiB()
	if err != nil {
		return retention, api.Invalid("--keep-lost-space", api.AsError(err).Cause, "Give a size such as 50Gi.")
	}
	retention.Space = int64(mebibytes) << 20
	return retention, nil
}

// policy returns the confinement and the resource limits that every VMM runs under.
func (c Config) policy(state home.Dir, log *slog.Logger) (jail.Policy, error) {
	rate, err := api.Quantity(c.DiskRate).MiB()
	if err != nil {
		return jail.Policy{}, api.Invalid("--disk-rate", err.Error(), "Give bytes per second, such as 200Mi, or 0 for no limit.")
	}
	policy := jail.Policy{StateDir: string(state), Cgroups: cgroup.Find(string(state)), DiskBytesPerSecond: int64(rate) << 20, KSM: c.KSM}
	if c.clustered() {
		policy.Cgroups = cgroup.FindOutside(string(state))
	}
	if missing := policy.Cgroups.Missing(); len(missing) > 0 {
		log.Info("VMMs run without some limits; see `mitos doctor`", "controllers", missing)
	}
	if running, _ := os.ReadFile("/sys/kernel/mm/ksm/run"); c.KSM && strings.TrimSpace(string(running)) != "1" {
		log.Warn("--ksm merges nothing until 1 is written to /sys/kernel/mm/ksm/run")
	}
	return policy, nil
}
