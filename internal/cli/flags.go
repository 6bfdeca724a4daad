package cli

import (
	"errors"
	"math"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// AddClusterFlags adds the flags that choose a cluster and a namespace to a command and all its subcommands.
func AddClusterFlags(root *cobra.Command, options *client.Options) {
	flags := root.PersistentFlags()
	flags.StringVar(&options.Kubeconfig, "kubeconfig", "", "kubeconfig file of the cluster (default: KUBECONFIG, else the pod's service account, else ~/.kube/config)")
	flags.StringVarP(&options.Namespace, "namespace", "n", "", "namespace of the cluster to work in (default: the context's, or the pod's)")
}

// seconds is a flag that takes a number of seconds, or a duration such as 10m.
type seconds time.Duration

func (s *seconds) String() string {
	return strconv.FormatFloat(time.Duration(*s).Seconds(), 'f', -1, 64)
}
func (*seconds) Type() string { return "seconds" }

func (s *seconds) Set(text string) error {
	duration, err := time.ParseDuration(text)
	if err != nil {
		duration, err = time.ParseDuration(text + "s")
	}
	if err != nil || duration < 0 {
		return errors.New("give a number of seconds, or a duration such as 10m")
	}
	*s = seconds(duration)
	return nil
}

// in returns the duration as a number of units. It rounds up, so that a short limit never becomes 0, which means no limit.
func (s *seconds) in(unit time.Duration) int64 { return int64(math.Ceil(float64(*s) / float64(unit))) }

func addEnvFlag(command *cobra.Command, pairs *[]string) {
	command.Flags().StringArrayVarP(pairs, "env", "e", nil, "set an environment variable: NAME=VALUE, or NAME to pass on your own value")
}

// parseEnv parses the values of --env. Its errors never quote an argument, which may be a secret.
func parseEnv(pairs []string) (map[string]string, error) {
	env := map[string]string{}
	for _, pair := range pairs {
		name, value, given := strings.Cut(pair, "=")
		if !given {
			value, given = os.LookupEnv(name)
		}
		if !given || name == "" {
			return nil, api.Invalid("--env", "an argument is neither NAME=VALUE nor the name of a variable that is set", "Give each as NAME=VALUE.")
		}
		if !utf8.ValidString(name + "=" + value) {
			return nil, api.Invalid("--env", "a variable is not UTF-8", "Put such a value in a file.")
		}
		env[name] = value
	}
	return env, nil
}

// sourceFlags say what a new sandbox is made from, and its size.
type sourceFlags struct {
	image, template, pool string
	isolation             string
	cpu, memory, disk     string
}

func (f *sourceFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVar(&f.image, "image", "", "image to start from: python (the default), dev, shell, an OCI reference, or an image file")
	flags.StringVar(&f.template, "template", "", "template to start from")
	flags.StringVar(&f.cpu, "cpu", "", "number of vCPUs (default 1)")
	flags.StringVar(&f.memory, "memory", "", "memory, such as 1Gi (default 512Mi; 256Mi for shell, 2Gi for dev)")
	flags.StringVar(&f.disk, "disk", "", "disk space for what the sandbox writes (default 8Gi)")
	flags.StringVar(&f.isolation, "isolation", "", "set to hardware to refuse a node that emulates its guests")
	command.MarkFlagsMutuallyExclusive("image", "template")
}

func (f *sourceFlags) addWithPoolTo(command *cobra.Command) {
	f.addTo(command)
	command.Flags().StringVar(&f.pool, "pool", "", "pool to take the sandbox from")
	command.MarkFlagsMutuallyExclusive("image", "template", "pool")
}

func (f *sourceFlags) request() (api.CreateRequest, error) {
	image, err := client.ResolveImage(f.image, ".")
	return api.CreateRequest{
		Image: image, Template: f.template, Pool: f.pool, Isolation: api.Isolation(f.isolation),
		Resources: api.Resources{CPU: api.Quantity(f.cpu), Memory: api.Quantity(f.memory), Disk: api.Quantity(f.disk)},
	}, err
}
