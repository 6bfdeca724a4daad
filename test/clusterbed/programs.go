package clusterbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// serve starts a program that should run for as long as the cluster does. It calls fail if the program exits or cannot start.
func (c *Cluster) serve(fail context.CancelCauseFunc, program string, args ...string) {
	cmd := exec.Command(program, args...)
	cmd.Dir = c.dir
	err := c.startLogged(cmd, program)
	go func() {
		if err == nil {
			err = cmd.Wait()
		}
		fail(fmt.Errorf("%s ended: %w", program, err))
	}()
}

func (c *Cluster) startLogged(cmd *exec.Cmd, name string) error {
	log, err := c.openLog(name)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	return cmd.Start()
}

func (c *Cluster) openLog(name string) (*os.File, error) {
	return os.OpenFile(filepath.Join(c.Logs, name+".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

func run(ctx context.Context, program string, args ...string) error {
	return runCommand(exec.CommandContext(ctx, program, args...))
}

// runCommand runs a command. If the command fails, the error includes its output.
func runCommand(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}
