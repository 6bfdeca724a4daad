// Package sdkbed installs the SDKs as their users get them, and runs their suites against a server.
//
// Installing needs the checkout and the package registries. Running needs only the folder that was installed into,
// so it may happen later, in another process and with no network.
package sdkbed

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const mcpClient = "mcp==2.4.0"

// Bed is the absolute path of a folder for the SDKs and their suites. Installing a part again replaces it.
type Bed string

// Install installs both SDKs and the MCP client, with their suites.
func (b Bed) Install(ctx context.Context) error {
	for _, install := range []func(context.Context) error{b.InstallPython, b.InstallTypeScript, b.InstallMCP} {
		if err := install(ctx); err != nil {
			return err
		}
	}
	return nil
}

// InstallPython installs the wheel and its tests.
func (b Bed) InstallPython(ctx context.Context) error {
	in := b.begin(ctx, "python")
	in.wheel("[test]")
	in.run(in.dir, "cp", "-R", in.source("sdk/python/tests"), in.source("sdk/python/pyproject.toml"), ".")
	return in.err
}

// InstallPlainPython installs the wheel with only its required dependencies, and returns the path of that python.
func (b Bed) InstallPlainPython(ctx context.Context) (string, error) {
	in := b.begin(ctx, "plain-python")
	in.wheel("")
	return b.python("plain-python"), in.err
}

// InstallMCP installs the official MCP client and the scenarios, which inspect the server through the Python SDK.
func (b Bed) InstallMCP(ctx context.Context) error {
	in := b.begin(ctx, "mcp")
	in.wheel("", mcpClient)
	in.run(in.dir, "cp", in.source("test/sdk/mcp_scenarios.py"), ".")
	return in.err
}

// InstallTypeScript installs the package as `npm pack` makes it, and compiles the tests against its types.
func (b Bed) InstallTypeScript(ctx context.Context) error {
	in := b.begin(ctx, "typescript")
	source := in.source("sdk/typescript")
	in.run(source, "npm", "ci", "--prefer-offline", "--no-audit")
	in.run(source, "npm", "pack", "--pack-destination", in.dir)
	in.run(in.dir, "cp", "-R", filepath.Join(source, "test"), ".")
	if in.err == nil {
		in.err = os.WriteFile(filepath.Join(in.dir, "package.json"), []byte(`{"type": "module"}`), 0o600)
	}
	in.run(in.dir, "npm", "install", "--prefer-offline", "--no-audit", in.built("*.tgz"), "@types/node@20")
	in.run(in.dir, filepath.Join(source, "node_modules/.bin/tsc"), "-p", "test")
	return in.err
}

// Project returns the folder of a Node project in which the TypeScript SDK is installed.
func (b Bed) Project() string { return b.path("typescript") }

func (b Bed) python(part string) string { return b.path(part, "venv", "bin", "python") }

func (b Bed) path(names ...string) string { return filepath.Join(string(b), filepath.Join(names...)) }

// installation installs one part into its folder of a Bed. After the first error, its methods do nothing.
type installation struct {
	ctx      context.Context
	dir      string
	checkout string
	err      error
}

func (b Bed) begin(ctx context.Context, part string) *installation {
	in := &installation{ctx: ctx, dir: b.path(part)}
	if !filepath.IsAbs(string(b)) {
		in.err = fmt.Errorf("the bed %q is not an absolute path", b)
	}
	in.checkout = filepath.Dir(strings.TrimSpace(in.run("", "go", "env", "GOMOD")))
	in.run("", "rm", "-rf", in.dir)
	in.run("", "mkdir", "-p", in.dir)
	// As in the checkout, the lists of scenarios and contexts lie beside each SDK.
	in.run("", "cp", in.source("sdk/scenarios.json"), in.source("sdk/contexts.json"), string(b))
	return in
}

func (in *installation) source(name string) string { return filepath.Join(in.checkout, name) }

// wheel builds the Python SDK, and installs it in a new virtual environment.
func (in *installation) wheel(extras string, others ...string) {
	pip := filepath.Join(in.dir, "venv", "bin", "pip")
	in.run(in.dir, "python3", "-m", "venv", "venv")
	// The test bed builds mitos's programs, so the wheel does not need them.
	in.run(in.dir, "env", "MITOS_WHEEL_PROGRAMS=none", pip, "wheel", "--no-deps", in.source("sdk/python"))
	in.run(in.dir, pip, append([]string{"install", in.built("mitos-*.whl") + extras}, others...)...)
}

func (in *installation) built(pattern string) string {
	matches, _ := filepath.Glob(filepath.Join(in.dir, pattern))
	if len(matches) == 1 {
		return matches[0]
	}
	if in.err == nil {
		in.err = fmt.Errorf("%s has %d files that match %s, but should have one", in.dir, len(matches), pattern)
	}
	return ""
}

func (in *installation) run(dir, program string, args ...string) string {
	if in.err != nil {
		return ""
	}
	cmd := exec.CommandContext(in.ctx, program, args...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		in.err = fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return string(output)
}
