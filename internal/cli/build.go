package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"mitos.run/mitos/client"
)

// buildFlags holds the arguments of `template build`.
type buildFlags struct {
	name, dockerfile, spec, context string
	target, platform                string
	tags, args, namedContexts       []string
	devcontainer                    string
	compose, env                    []string
	secrets, sshKeys, labels        []string
	network, progress               string
	noCache, quiet                  bool
}

func (a *app) buildTemplateCommand() *cobra.Command {
	var f buildFlags
	command := &cobra.Command{
		Use:   "build (--name NAME | -t TAG) [CONTEXT]",
		Short: "Build a template from a Dockerfile, a Compose file, a devcontainer.json or a spec",
		Long: `Build a template from a Dockerfile, as docker build does. CONTEXT is what steps copy from:
a folder, a git repository's URL, or - for a tar archive or a Dockerfile on standard input.
Without -f, the Dockerfile is the context's own.

Or build it from a YAML or JSON spec:

  image: python
  build_steps:
    - copy: {src: app.py, dest: .}
    - run: pip install flask
  start: flask run
  resources: {cpu: 1, memory: 1Gi}

A spec without an image adds its resources, volumes and network to the Dockerfile.

With --compose, the template has the whole project, and its stack is already up and healthy.
With --devcontainer, it is the dev container, after its postCreateCommand.`,
		Example: "  mitos template build -t app .\n  mitos template build --name app --spec spec.yaml\n  mitos template build --name app --compose compose.yaml",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			fetched := &fetchedContexts{ctx: command.Context()}
			defer fetched.remove()
			if err := f.fetchContexts(args, fetched); err != nil {
				return err
			}
			build, err := f.read(args)
			if err != nil {
				return err
			}
			if f.quiet || f.progress == "quiet" || f.progress == "none" {
				a.options.Progress = nil
			}
			return a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
				return build.run(ctx, server, func(name string) { fmt.Println(name) })
			})(command, args)
		},
	}
	f.register(command.Flags())
	command.MarkFlagsOneRequired("name", "tag")
	command.MarkFlagsMutuallyExclusive("dockerfile", "compose", "devcontainer")
	return command
}

func (f *buildFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.name, "name", "", "the template's name")
	flags.StringArrayVarP(&f.tags, "tag", "t", nil, "the template's name, written as an image's: app:1.2 becomes app-1-2")
	flags.StringVarP(&f.dockerfile, "dockerfile", "f", "", "path of a Dockerfile, or - for standard input; --file means the same (default: the context's Dockerfile)")
	flags.StringVar(&f.spec, "spec", "", "path of a YAML or JSON spec")
	flags.StringArrayVar(&f.compose, "compose", nil, "path of a Compose file whose stack is up in every sandbox; repeat it for files that override it")
	flags.StringVar(&f.devcontainer, "devcontainer", "", "path of a devcontainer.json")
	flags.StringArrayVarP(&f.env, "env", "e", nil, "a variable for the Compose file: NAME=VALUE, or NAME to pass on your own value")
	flags.StringVar(&f.context, "context", "", "the same as CONTEXT (default: the Dockerfile's folder, else the spec's, else this folder)")
	flags.StringArrayVar(&f.namedContexts, "build-context", nil, "NAME=FOLDER, NAME=GIT_URL or NAME=docker-image://IMAGE, for FROM NAME and --from=NAME")
	flags.StringArrayVar(&f.args, "build-arg", nil, "NAME=VALUE for an ARG, or NAME to use your environment variable of that name")
	flags.StringArrayVar(&f.secrets, "secret", nil, "id=ID,src=FILE or id=ID,env=VARIABLE, for RUN --mount=type=secret; it is never stored")
	flags.StringArrayVar(&f.sshKeys, "ssh", nil, "ID=KEY_FILE[,KEY_FILE], for RUN --mount=type=ssh; the usual ID is default")
	flags.StringArrayVar(&f.labels, "label", nil, "NAME=VALUE, added to the template's labels")
	flags.StringVar(&f.network, "network", "", "none keeps every step off the network; default and host leave the build's allowlist as it is")
	flags.StringVar(&f.progress, "progress", "", "quiet and none are the same as --quiet; any other value prints plain lines")
	flags.StringVar(&f.target, "target", "", "the Dockerfile's stage to build (default: the last)")
	flags.StringVar(&f.platform, "platform", "", "fail unless guests have this platform, which is linux/amd64")
	flags.BoolVar(&f.noCache, "no-cache", false, "run every step again, ignoring the build cache")
	flags.BoolVarP(&f.quiet, "quiet", "q", false, "print only the template's name")
	// These flags of docker build ask for what every build does anyway.
	for _, name := range []string{"pull", "load", "rm", "force-rm"} {
		flags.Bool(name, true, "")
		cobra.CheckErr(flags.MarkHidden(name))
	}
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if name == "file" {
			return "dockerfile"
		}
		return pflag.NormalizedName(name)
	})
}
