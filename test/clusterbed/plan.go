package clusterbed

import (
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/kvmhost/emulated"
	"mitos.run/mitos/test/testbed"
)

// planVariable passes the plan to the isolated run of the test program. Its presence also tells the program that it is the isolated run.
const planVariable = "CLUSTERBED_PLAN"

//go:embed scripts
var scripts embed.FS

// plan is what the test program prepared before it entered the isolated namespaces.
type plan struct {
	Bed     *testbed.Bed
	Cgroups cgroups
}

func parsePlan(text string) (p plan, err error) {
	err = json.Unmarshal([]byte(text), &p)
	return p, err
}

func (p plan) dir() string   { return filepath.Join(p.Bed.Scratch, "cluster") }
func (p plan) logs() string  { return filepath.Join(p.dir(), "logs") }
func (p plan) enter() string { return filepath.Join(p.dir(), "enter") }

// prepare does everything that needs the network.
func (p plan) prepare(ctx context.Context, options Options) error {
	if err := os.MkdirAll(p.logs(), 0o755); err != nil {
		return err
	}
	if err := os.CopyFS(p.dir(), scripts); err != nil {
		return err
	}
	if err := findTools(ctx); err != nil {
		return err
	}
	if options.hasNodes() {
		if _, err := writeImages(ctx, p.Bed, p.dir()); err != nil {
			return err
		}
	}
	if options.KVMNode && vmm.CheckKVM() != nil {
		if _, err := emulated.Kernel(ctx, p.Bed); err != nil {
			return err
		}
	}
	if options.Prepare == nil {
		return nil
	}
	return options.Prepare(ctx, p.Bed)
}

// findTools installs any of the cluster's programs that are missing, and puts them all on the PATH.
func findTools(ctx context.Context) error {
	module, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return fmt.Errorf("find the checkout: %w", err)
	}
	script := exec.CommandContext(ctx, filepath.Join(filepath.Dir(string(module)), "hack", "kube-tools.sh"))
	script.Stderr = os.Stderr
	folders, err := script.Output()
	if err != nil {
		return fmt.Errorf("%s: %w", script, err)
	}
	return os.Setenv("PATH", strings.TrimSpace(string(folders))+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
}
