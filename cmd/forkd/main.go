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
		Use:   "forkd",
		Short: "Run forkable microVM sandboxes, and serve the API for them",
		Long: "Run forkable microVM sandboxes, and serve the API for them.\n" +
			"Each flag can also be set by an environment variable, such as MITOS_MAX_SANDBOXES for --max-sandboxes.\n" +
			"State is kept in MITOS_HOME. Sandboxes keep running when forkd stops, and the next forkd adopts them.",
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
		Short: "Run as a husk pod's process: wait for the node's forkd, then execute the VMM that it specifies",
		Args:  cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return jail.BecomeVMM(filepath.Join(node.HuskDir, node.HuskSocket), os.Getenv(node.TicketVariable))
		},
	})
	flags := command.Flags()
	flags.StringVar(&config.Addr, "addr", "", "HOST:PORT or Unix socket path to serve the API on (default: forkd.sock in MITOS_HOME)")
	flags.StringVar(&config.TokenFile, "token-file", "", "file that holds the API's bearer token; required to listen beyond loopback")
	flags.StringVar(&config.TLSCert, "tls-cert", "", "PEM certificate chain, to serve the API over TLS")
	flags.StringVar(&config.TLSKey, "tls-key", "", "PEM private key for --tls-cert")
	flags.StringVar(&config.AuditLog, "audit-log", "", "file to append one line of JSON to for each request")
	flags.StringVar(&config.MetricsAddr, "metrics-addr", "", "HOST:PORT that serves /metrics without a token")
	flags.StringVar(&config.OTLPEndpoint, "otlp-endpoint", "", "OpenTelemetry collector to send a trace of each claim and fork to, such as http://collector:4318")
	flags.StringVar(&config.SecretKeyFile, "secret-key-file", "", "file of random text that encrypts stored secrets (default: secret.key in MITOS_HOME, made on first use)")
	flags.BoolVar(&config.EnableEncryption, "enable-encryption", false, "keep guests' memory, disks and workspaces encrypted at rest; needs root, dm-crypt and --kms")
	flags.StringVar(&config.KMS, "kms", "", "key that encrypts the data keys: awskms:KEY, or a file of random text")
	flags.StringSliceVar(&config.BuildAllow, "build-allow", nil, "allowlist that limits what any build step may reach, or none for no network (default: each template decides)")
	flags.StringSliceVar(&config.Presets, "preset", nil, "NAME=RULE: define a preset that allowlists can name; repeat NAME to give it more rules")
	flags.BoolVar(&config.ProxyByName, "proxy-by-name", false, "send HTTPS_PROXY host names instead of checked addresses; that proxy must then refuse private addresses itself")
	flags.StringVar(&config.ImageDir, "image-dir", "", "folder of image files that callers over TCP may use")
	flags.StringSliceVar(&config.Mirrors, "registry-mirror", nil, "pull-through mirror of Docker Hub to try first, or REGISTRY=MIRROR for another registry")
	flags.StringVar(&config.Store, "store", "", "s3://BUCKET/PREFIX or a folder, in which to keep new workspaces and to share templates between nodes")
	flags.StringVar(&config.PeerAddr, "peer-addr", "", "HOST:PORT that serves templates to other nodes")
	flags.StringVar(&config.PeerTLS, "peer-tls", "", "folder with ca.crt, tls.crt and tls.key, with which nodes authenticate each other")
	flags.StringVar(&config.ClusterAddr, "cluster-addr", "", "run as a node of a Kubernetes cluster, and serve its mitos-controller on this HOST:PORT")
	flags.StringVar(&config.DevicePluginDir, "device-plugin-dir", "/var/lib/kubelet/device-plugins", "the kubelet's folder for device plugins; used with --cluster-addr")
	flags.StringVar(&config.PreviewAddr, "preview-addr", "", "HOST:PORT that serves guests' pages to browsers (default: a loopback port, on first use)")
	flags.StringVar(&config.PreviewURL, "preview-url", "", "URL at which browsers reach --preview-addr, such as https://*.previews.example (default: http://*.localhost:PORT)")
	flags.StringVar(&config.VMM, "vmm", drivers.Auto, "VMM to run guests with: auto, firecracker, qemu or emulation")
	flags.StringVar(&config.DiskRate, "disk-rate", "1Gi", "bytes per second that one VM may read from, or write to, the host's disk; 0 for no limit")
	flags.BoolVar(&config.KSM, "ksm", false, "let the kernel merge guests' identical pages; guests can then learn about each other's memory")
	flags.BoolVar(&config.AllowEmulation, "allow-emulation", false, "serve clients on other machines even when guests are emulated")
	flags.IntVar(&config.MaxSandboxes, "max-sandboxes", 0, "refuse to run more than this many sandboxes (default: no limit)")
	flags.StringVar(&config.MemoryBudget, "memory-budget", "", "most memory to commit to all VMs together (default: 90% of the host's)")
	flags.Float64Var(&config.Overcommit, "overcommit", 4, "charge each VM to --memory-budget at its size divided by this, or at its actual use if that is more")
	flags.IntVar(&config.DefaultSpares, "default-spares", 1, "number of spares in the default pool of each image and template")
	flags.IntVar(&config.SpareVMMs, "spare-vmms", 16, "most prestarted VMM processes to keep ready for forks")
	flags.DurationVar(&config.IdleTimeout, "idle-timeout", 5*time.Minute, "shrink a pool to its minimum after this long without use; 0 for never")
	flags.DurationVar(&config.KeepLost, "keep-lost", 24*time.Hour, "how long to keep the disks of a sandbox whose VM was lost, before its last commit and its removal")
	flags.StringVar(&config.KeepLostSpace, "keep-lost-space", "", "most disk space for all lost sandboxes; beyond it the oldest are ended (default: a quarter of the disk)")
	flags.DurationVar(&config.BootTimeout, "boot-timeout", 0, "how long a guest may take to boot and answer (default: 15s with KVM, 90s emulated)")

	usage.Main(command, syscall.SIGINT, syscall.SIGTERM)
}
