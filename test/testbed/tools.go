package testbed

// This file builds and runs the programs in test/tools, which is a separate Go module.

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

// Tool is a running program from test/tools.
type Tool struct {
	// Ready is the line that the program printed when it became ready.
	Ready  string
	Stdin  io.Writer
	Stdout *bufio.Reader
}

// StartTool runs a program from test/tools until the test ends. It returns once the program is ready.
func StartTool(t *testing.T, name string, args ...string) Tool {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("starting %s: %v", name, err)
		}
	}
	path, err := BuildTool(t.Context(), name)
	check(err)
	cmd := exec.Command(path, args...)
	cmd.Stderr = t.Output()
	stdin, err := cmd.StdinPipe()
	check(err)
	stdout, err := cmd.StdoutPipe()
	check(err)
	check(cmd.Start())
	t.Cleanup(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	})
	lines := bufio.NewReader(stdout)
	ready, err := lines.ReadString('\n')
	check(err)
	return Tool{strings.TrimSpace(ready), stdin, lines}
}

// BuildTool returns the path of a program from test/tools. Unless the folder in BinVariable has the program, it is built into the cache.
// The first build downloads modules, so a test that will have no network must call BuildTool beforehand.
func BuildTool(ctx context.Context, name string) (string, error) {
	if bin := os.Getenv(BinVariable); bin != "" {
		if path, err := exec.LookPath(filepath.Join(bin, name)); err == nil {
			return path, nil
		}
	}
	if path, built := builtTools.Load(name); built {
		return path.(string), nil
	}
	path, err := compileTool(ctx, name)
	if err == nil {
		builtTools.Store(name, path)
	}
	return path, err
}

// builtTools has the path of each program that this process has built, by name.
var builtTools sync.Map

func compileTool(ctx context.Context, name string) (string, error) {
	goMod, err := exec.CommandContext(ctx, "go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "mitos-test", "tools")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// Only one test builds at a time. Later tests then find the program up to date, and do not replace it while it is starting.
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	build := exec.CommandContext(ctx, "go", "build", "-trimpath", "-buildvcs=false", "-o", dir+"/", "./"+name)
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	build.Dir = filepath.Join(filepath.Dir(strings.TrimSpace(string(goMod))), "test", "tools")
	return filepath.Join(dir, name), run(build)
}
