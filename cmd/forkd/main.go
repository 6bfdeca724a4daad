// Command forkd runs sandboxes on this machine, and serves the API for them.
package main

import (
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/usage"
	"mitos.run/mitos/internal/daemon"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/util/version"
	"mitos.run/mitos/internal/vmm/drivers"
	"mitos.run/mitos/internal/vmm/jail"
)

func main() {
	var config daemon.Config
	command := &cobra.Command{
		Use:     "forkd",
		Short:   "Run forkable microVM sandboxes, and serve the API for them",
		Long:    "Run forkable microVM sandboxes, and serve the API for them.\nEach flag can also be set by a variable, as in MITOS_MAX_SANDBOXES.\nState lives under MITOS_HOME. Sandboxes keep running when forkd stops, and the next one adopts them.",
		Version: version.String(),
		Args:    cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := usage.FromEnvironment(command, "MITOS_"); err != nil {
				return err
			}
			return daemon.Run(command.Context(), config, slog.New(slog.NewTextHandler(os.Stderr, nil)))
		},
	}
	command.CompletionOptions.DisableDefaultCmd = true
	command.AddCommand(&cobra.Command{
		Use:   "husk",
		Short: "Be the process of a husk pod: wait for the node's forkd, and become the VMM that it orders",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return jail.BecomeVMM(filepath.Join(node.HuskDir, node.HuskSocket), os.Getenv(node.TicketVariable))
		},
	})
	flags := command.Flags()
	flags.StringVar(&config.Addr, "addr", "", "HOST:PORT or a Unix socket's path (default: forkd.sock in MITOS_HOME)")
	flags.StringVar(&config.TokenFile, "token-file", "", "file that holds the API's bearer token; needed beyond loopback")
	flags.StringVar(&config.TLSCert, "tls-cert", "", "PEM certificate chain, to serve the API over TLS")
	flags.StringVar(&config.TLSKey, "tls-key", "", "its PEM key")
	flags.StringVar(&config.AuditLog, "audit-log", "", "file that gets a line of JSON for each request")
	flags.StringVar(&config.MetricsAddr, "metrics-addr", "", "HOST:PORT that serves /metrics without a token")
	flags.StringVar(&config.OTLPEndpoint, "otlp-endpoint", "", "OpenTelemetry collector that gets a trace of each claim and fork, as in http://collector:4318")
	flags.StringVar(&config.SecretKeyFile, "secret-key-file", "", "file of random text that encrypts stored secrets (default: secret.key in MITOS_HOME, made on first use)")
	flags.BoolVar(&config.EnableEncryption, "enable-encryption", false, "keep guests' memory, disks and workspaces encrypted at rest; needs root, dm-crypt and --kms")
	flags.StringVar(&config.KMS, "kms", "", "what wraps the data keys: awskms:KEY, or a file of random text")
	flags.StringSliceVar(&config.BuildAllow, "build-allow", nil, "the most that build steps may reach, as an allowlist, or none (default: what their template says)")
	flags.StringSliceVar(&config.Presets, "preset", nil, "NAME=RULE: make NAME stand for this rule in allowlists, and for any others given for it")
	flags.BoolVar(&config.ProxyByName, "proxy-by-name", false, "give HTTPS_PROXY host names, not checked addresses; that proxy must then refuse private addresses itself")
	flags.StringVar(&config.ImageDir, "image-dir", "", "folder whose files callers over TCP may name as images")
	flags.StringSliceVar(&config.Mirrors, "registry-mirror", nil, "pull-through mirror of Docker Hub to try first, or REGISTRY=MIRROR for another registry's")
	flags.StringVar(&config.Store, "store", "", "s3://BUCKET/PREFIX, or a folder, that holds new workspaces, and that nodes share templates through")
	flags.StringVar(&config.PeerAddr, "peer-addr", "", "HOST:PORT that serves templates to other nodes")
	flags.StringVar(&config.PeerTLS, "peer-tls", "", "folder with ca.crt, tls.crt and tls.key, by which nodes know each other")
	flags.StringVar(&config.ClusterAddr, "cluster-addr", "", "HOST:PORT that serves a Kubernetes cluster's mitos-controller, whose node this then is")
	flags.StringVar(&config.DevicePluginDir, "device-plugin-dir", "/var/lib/kubelet/device-plugins", "where such a node's kubelet takes device plugins")
	flags.StringVar(&config.PreviewAddr, "preview-addr", "", "HOST:PORT that serves guests' pages to browsers (default: a loopback port, on first use)")
	flags.StringVar(&config.PreviewURL, "preview-url", "", "how browsers reach that, as in https://*.previews.example (default: http://*.localhost:PORT)")
	flags.StringVar(&config.VMM, "vmm", drivers.Auto, "auto, firecracker, qemu or emulation")
	flags.StringVar(&config.DiskRate, "disk-rate", "1Gi", "bytes a second that one VM may read from the host's disk, and write; 0 for no limit")
	flags.BoolVar(&config.KSM, "ksm", false, "let the kernel merge guests' equal pages; guests can then learn of each other's memory")
	flags.BoolVar(&config.AllowEmulation, "allow-emulation", false, "serve other machines even when guests are emulated")
	flags.IntVar(&config.MaxSandboxes, "max-sandboxes", 0, "refuse to run more than this many (default: no limit)")
	flags.StringVar(&config.MemoryBudget, "memory-budget", "", "memory that all VMs together may be committed (default: 90% of the host's)")
	flags.Float64Var(&config.Overcommit, "overcommit", 4, "a VM is committed its size divided by this, or what it uses if that is more")
	flags.IntVar(&config.DefaultSpares, "default-spares", 1, "spares in the pool that each image and template gets")
	flags.IntVar(&config.SpareVMMs, "spare-vmms", 16, "most VMM processes to keep started ahead of forks")
	flags.DurationVar(&config.IdleTimeout, "idle-timeout", 5*time.Minute, "shrink a pool to its minimum after this long without use; 0 for never")
	flags.DurationVar(&config.BootTimeout, "boot-timeout", 0, "how long a guest may take to answer (default: 15s with KVM, 90s emulated)")

	usage.Main(command, syscall.SIGINT, syscall.SIGTERM)
}
