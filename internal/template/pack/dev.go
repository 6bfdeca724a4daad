package pack

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/home"
	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/guestfiles"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/netif"
)

// The dev pack is the python pack with more packages. A host that can bootstrap installs them all at once.
// Any other host starts from its python pack, and installs the rest in a guest, as a build step.

// backportedSuite is the release of Debian whose own Docker has neither `docker compose` nor BuildKit's stable syntax.
const backportedSuite = "bookworm"

// finishDev configures Docker. A registry on the host's loopback needs no TLS, just as for a Docker on the host.
const finishDev = `mkdir -p /etc/docker && echo '{"storage-driver": "overlay2", "insecure-registries": ["` + netif.GatewayIP + `/32"]}' > /etc/docker/daemon.json`

func devPackages() []string {
	return []string{
		"gcc", "g++", "libc6-dev", "make", "pkg-config", "patch", "python3-dev", "python3-venv", "nodejs", "npm",
		"jq", "ripgrep", "wget", "unzip", "zip", "xz-utils", "less", "file", "nano", "vim-tiny", "openssh-client",
		"mount", "iproute2", "iptables", "nftables", "kmod",
	}
}

func debianDocker() []string {
	return []string{"docker.io", "docker-cli", "docker-buildx", "docker-compose"}
}
func ubuntuDocker() []string { return []string{"docker.io", "docker-buildx", "docker-compose-v2"} }

// dockerBackports takes Docker from the release after backportedSuite. Those programs are written in Go, and run with the older C library.
func dockerBackports() *apt.Backports {
	return &apt.Backports{Suite: "trixie", Packages: append(debianDocker(), "containerd")}
}

func openDev(ctx context.Context, id, _ string) (*image.Image, error) {
	mirror, err := apt.Find(ctx)
	if err != nil {
		return nil, err
	}
	docker := debianDocker()
	if mirror.IsUbuntu() {
		docker = ubuntuDocker()
	}
	system := apt.System{Packages: slices.Concat(pythonPackages(), devPackages(), docker), Finish: finishPython + " && " + finishDev}
	if mirror.Suite == backportedSuite {
		system.Backports = dockerBackports()
	}
	return bootstrapImage(id, mirror, Dev, system), nil
}

// canBootstrap reports whether this host builds packs from its own apt mirror.
func canBootstrap(ctx context.Context) bool {
	_, noMirror := apt.Find(ctx)
	_, noProgram := exec.LookPath(apt.Bootstrapper)
	return noMirror == nil && noProgram == nil
}

// devSource is the image that the dev pack's template starts from.
type devSource struct {
	*Pack
	state home.Dir
}

// Open implements image.Source.
func (s devSource) Open(ctx context.Context, work string) (*image.Image, error) {
	if canBootstrap(ctx) {
		return s.Pack.Open(ctx, work)
	}
	source, err := Find(Python).SourceIn(s.state)
	if err != nil {
		return nil, err
	}
	opened, err := source.Open(ctx, work)
	if err != nil {
		return nil, err
	}
	opened.ID = s.Stamp()
	return opened, nil
}

// Steps returns the build steps that turn the image which SourceIn gives into the whole pack. For most packs and hosts there are none.
func Steps(ctx context.Context, state home.Dir, name string) []api.BuildStep {
	if name != Dev || canBootstrap(ctx) {
		return nil
	}
	if installed, _ := guestfiles.Pack(state, name); installed != nil { // SourceIn reports an error
		return nil
	}
	backports := dockerBackports()
	return []api.BuildStep{{Run: fmt.Sprintf(`set -e
. /etc/os-release
docker='%s'
if [ "$ID" = ubuntu ]; then docker='%s'; fi
if [ "$VERSION_CODENAME" = %[3]s ]; then
  sed 's/ %[3]s/ %[4]s/' /etc/apt/sources.list > /etc/apt/sources.list.d/backports.list
  echo '%[5]s' > /etc/apt/preferences.d/backports
fi
apt-get update -q --error-on=any
DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends $docker %[6]s
apt-get clean
rm -rf /etc/apt/sources.list.d/backports.list /etc/apt/preferences.d/backports /var/lib/apt/lists/*
%[7]s`, strings.Join(debianDocker(), " "), strings.Join(ubuntuDocker(), " "), backportedSuite, backports.Suite, backports.Preferences(),
		strings.Join(devPackages(), " "), finishDev)}}
}
