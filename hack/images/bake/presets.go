package bake

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path"
	"path/filepath"

	"mitos.run/mitos/internal/template/registries"
)

// writePresets makes a layer with the hosts of the allowlist presets.
// hack/presets runs as a separate process, because it changes its own environment variables.
func writePresets(ctx context.Context, layer io.Writer) error {
	prefix, err := os.MkdirTemp("", "mitos-presets-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(prefix)
	cmd := exec.CommandContext(ctx, "go", "run", "mitos.run/mitos/hack/presets", prefix)
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("hack/presets: %w", err)
	}
	presets, err := os.ReadFile(filepath.Join(prefix, registries.PackagedFile))
	if err != nil {
		return err
	}
	return writeTar(layer, []Entry{file(path.Join(programsDir, "..", registries.PackagedFile), 0o644, presets)})
}
