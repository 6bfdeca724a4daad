package devcluster

import (
	"bytes"
	"context"
	"io/fs"
	"os/exec"
	"strings"

	"mitos.run/mitos/deploy"
)

// step is one run of kubectl. If manifests is set, the embedded files that match that pattern are its standard input.
type step struct{ manifests, args string }

func (c Cluster) kubectl(ctx context.Context, args ...string) *exec.Cmd {
	return c.command(ctx, "kubectl", append([]string{"--context=" + c.context}, args...)...)
}

func (c Cluster) currentContext(ctx context.Context) (string, error) {
	if err := need("kubectl"); err != nil {
		return "", err
	}
	name, err := output(c.command(ctx, "kubectl", "config", "current-context"))
	return name, withRemedy(err, "Give --kubeconfig, or choose a context with `kubectl config use-context`.")
}

func (c Cluster) apply(ctx context.Context, steps ...step) error {
	for _, step := range steps {
		input, err := manifests(step.manifests)
		if err != nil {
			return err
		}
		cmd := c.kubectl(ctx, strings.Fields(step.args)...)
		cmd.Stdin = bytes.NewReader(input)
		if err := run(cmd); err != nil {
			return err
		}
	}
	return nil
}

func manifests(pattern string) (stream []byte, _ error) {
	names, err := fs.Glob(deploy.Files, pattern)
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		text, err := deploy.Files.ReadFile(name)
		if err != nil {
			return nil, err
		}
		stream = append(append(stream, text...), "\n---\n"...)
	}
	return stream, nil
}
