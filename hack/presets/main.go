// Command presets writes a file, under PREFIX, that lists the hosts in each package registry's allowlist preset.
// A server uses that file when it does not have the registry's client to ask.
//
//	go run ./hack/presets PREFIX
//
// It asks the clients on this machine. A client that does not answer is reported, and its preset is left out.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/internal/template/apt"
	"mitos.run/mitos/internal/template/registries"
)

// hubClient is pinned to one version, since the hosts that it reports go into an allowlist.
const hubClient = "huggingface_hub==2.8.0"

func main() {
	log.SetFlags(0)
	log.SetPrefix("presets: ")
	if len(os.Args) != 2 {
		log.Fatal("usage: presets PREFIX")
	}
	if err := run(context.Background(), filepath.Join(os.Args[1], registries.PackagedFile)); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, file string) error {
	work, err := os.MkdirTemp("", "mitos-presets-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := installPythonClients(ctx, filepath.Join(work, "venv")); err != nil {
		log.Print(err)
	}
	if err := forgetNpmSettings(work); err != nil {
		return err
	}
	lines := []byte("# The hosts that forkd allows for a preset, where the server lacks that registry's client.\n")
	for _, registry := range registries.All() {
		rules, err := registry.Ask(ctx)
		if err == nil && registry.Name == "apt" {
			var archives []string
			archives, err = defaultArchives(ctx, work)
			rules = append(rules, archives...)
		}
		if err != nil {
			log.Printf("%s is left out, since it needs %s: %v", registry.Name, registry.Client, err)
			continue
		}
		slices.Sort(rules)
		for _, rule := range slices.Compact(rules) {
			lines = fmt.Appendf(lines, "%s=%s\n", registry.Name, rule)
		}
	}
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		return err
	}
	return os.WriteFile(file, lines, 0o644)
}

// installPythonClients creates a virtual environment with pip and hubClient, and puts it first on the PATH.
func installPythonClients(ctx context.Context, venv string) error {
	if output, err := exec.CommandContext(ctx, "python3", "-m", "venv", venv).CombinedOutput(); err != nil {
		return fmt.Errorf("python3 -m venv: %w\n%s", err, output)
	}
	if err := os.Setenv("PATH", filepath.Join(venv, "bin")+":"+os.Getenv("PATH")); err != nil {
		return err
	}
	if output, err := exec.CommandContext(ctx, "python3", "-m", "pip", "install", "-q", "--no-deps", "--no-compile", hubClient).CombinedOutput(); err != nil {
		return fmt.Errorf("pip install %s: %w\n%s", hubClient, err, output)
	}
	return nil
}

// forgetNpmSettings makes npm name its default registry, and not this machine's mirror.
func forgetNpmSettings(emptyDir string) (err error) {
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(strings.ToLower(name), "npm_config_") {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	return errors.Join(err, os.Setenv("npm_config_userconfig", filepath.Join(emptyDir, "user")), os.Setenv("npm_config_globalconfig", filepath.Join(emptyDir, "global")))
}

// archiveHost finds the hosts of the main and security archives in python-apt's descriptions of the distributions.
// It does not match the archives for ports or partners.
var archiveHost = regexp.MustCompile(`(?m)^BaseURI(?:-amd64)?: https?://([\w.-]+)/(?:debian/?|ubuntu/?)?$`)

// defaultArchives returns the hosts that Debian's and Ubuntu's own container images get their packages from.
func defaultArchives(ctx context.Context, work string) (hosts []string, _ error) {
	mirror, err := apt.Find(ctx)
	if err != nil {
		return nil, err
	}
	index, err := mirror.Update(ctx, filepath.Join(work, "apt"))
	if err != nil {
		return nil, err
	}
	root := filepath.Join(work, "root")
	if err := index.Extract(ctx, "python-apt-common", root); err != nil {
		return nil, err
	}
	for _, distribution := range []string{"Debian", "Ubuntu"} {
		text, err := os.ReadFile(filepath.Join(root, "usr/share/python-apt/templates", distribution+".info"))
		if err != nil {
			return nil, err
		}
		for _, match := range archiveHost.FindAllSubmatch(text, -1) {
			hosts = append(hosts, string(match[1]))
		}
	}
	return hosts, nil
}
