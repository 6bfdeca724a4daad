package devcluster

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"mitos.run/mitos/api"
)

// need fails unless at least one of the programs is on the PATH.
func need(programs ...string) error {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err == nil {
			return nil
		}
	}
	remedy := "Install it."
	if programs[0] != "kubectl" {
		remedy = "Install it, or use an existing cluster with --skip-cluster-create."
	}
	return api.NewError(api.CodeSetupFailed, "a program is missing", "there is no "+strings.Join(programs, " or ")+" on the PATH", remedy)
}

func (c Cluster) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	if c.Kubeconfig != "" {
		cmd.Env = append(os.Environ(), "KUBECONFIG="+c.Kubeconfig)
	}
	cmd.Stdout, cmd.Stderr = c.Log, c.Log
	return cmd
}

func run(cmd *exec.Cmd) error {
	if err := cmd.Run(); err != nil {
		return api.NewError(api.CodeSetupFailed, cmd.Args[0]+" failed", fmt.Sprintf("`%s`: %v", strings.Join(cmd.Args, " "), err),
			"Fix the problem that it printed above, and run this command again.")
	}
	return nil
}

func output(cmd *exec.Cmd) (string, error) {
	var text strings.Builder
	cmd.Stdout = &text
	err := run(cmd)
	return strings.TrimSpace(text.String()), err
}

// withRemedy replaces the remedy of an error from run. It returns nil if err is nil.
func withRemedy(err error, remedy string) error {
	if err != nil {
		api.AsError(err).Remediation = remedy
	}
	return err
}
