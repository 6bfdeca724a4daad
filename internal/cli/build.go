package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/textfile"
)

type buildFlags struct {
	name, dockerfile, spec, context, target string
	args                                    []string
	noCache                                 bool
}

func (a *app) buildTemplateCommand() *cobra.Command {
	var f buildFlags
	command := &cobra.Command{
		Use:   "build --name NAME (--dockerfile FILE | --spec FILE)",
		Short: "Build a template from a Dockerfile, or a YAML or JSON spec",
		Long: `Build a template from a Dockerfile, or a YAML or JSON spec:

  image: python
  build_steps:
    - copy: {src: app.py, dest: .}
    - run: pip install flask
  start: flask run
  resources: {cpu: 1, memory: 1Gi}

With both --dockerfile and --spec, the spec supplies the resources, volumes and network.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, args []string) error {
			request, files, err := f.read()
			if err != nil {
				return err
			}
			return a.withClient(func(ctx context.Context, server *client.Client, _ []string) (err error) {
				if len(files.patterns) > 0 {
					if request.Context, err = files.upload(ctx, server); err != nil {
						return err
					}
				}
				built, err := server.BuildTemplate(ctx, request)
				if err == nil {
					fmt.Println(built.Name)
				}
				return err
			})(command, args)
		},
	}
	flags := command.Flags()
	flags.StringVar(&f.name, "name", "", "the template's name")
	flags.StringVarP(&f.dockerfile, "dockerfile", "f", "", "path of a Dockerfile")
	flags.StringVar(&f.spec, "spec", "", "path of a YAML or JSON spec")
	flags.StringVar(&f.context, "context", "", "folder that steps copy from (default: the Dockerfile's folder, else the spec's)")
	flags.StringArrayVar(&f.args, "build-arg", nil, "NAME=VALUE for an ARG, or NAME to use your environment variable of that name")
	flags.StringVar(&f.target, "target", "", "the Dockerfile's stage to build (default: the last)")
	flags.BoolVar(&f.noCache, "no-cache", false, "run every step again, ignoring the build cache")
	cobra.CheckErr(command.MarkFlagRequired("name"))
	command.MarkFlagsOneRequired("dockerfile", "spec")
	return command
}

// read builds the request from the flags, and says which local files must be uploaded for it.
func (f buildFlags) read() (request api.TemplateRequest, files buildContext, err error) {
	request.Name, request.NoCache = f.name, f.noCache
	if f.spec != "" {
		if request.TemplateSpec, err = readSpec(f.spec); err != nil {
			return request, files, err
		}
	}
	if f.dockerfile != "" {
		text, err := textfile.Read(f.dockerfile)
		request.Dockerfile = string(text)
		if err != nil || strings.TrimSpace(request.Dockerfile) == "" {
			return request, files, api.Invalid("Dockerfile", cmp.Or(err, fmt.Errorf("%s is empty", f.dockerfile)).Error(), "Give the path of a Dockerfile, saved as UTF-8.")
		}
	}
	request.Target = cmp.Or(f.target, request.Target)
	for _, arg := range f.args {
		name, value, given := strings.Cut(arg, "=")
		if !given {
			if value, given = os.LookupEnv(name); !given {
				continue // as in Docker, the ARG keeps its default
			}
		}
		if request.BuildArgs == nil {
			request.BuildArgs = map[string]string{}
		}
		request.BuildArgs[name] = value
	}
	files = buildContext{dir: filepath.Dir(cmp.Or(f.dockerfile, f.spec)), dockerfile: f.dockerfile}
	switch {
	case f.context != "":
		files.dir = f.context
	case strings.HasPrefix(request.Context, "sha256:"):
		return request, files, nil
	case filepath.IsAbs(request.Context):
		files.dir = request.Context
	case request.Context != "":
		files.dir = filepath.Join(filepath.Dir(f.spec), request.Context)
	}
	request.Context = ""
	if request.Dockerfile != "" {
		files.patterns, err = recipe.ContextPatterns(request.Dockerfile)
	}
	for _, step := range request.BuildSteps {
		if step.Copy != nil {
			files.patterns = append(files.patterns, step.Copy.Src)
		}
	}
	return request, files, err
}
