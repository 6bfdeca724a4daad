package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
)

const referenceHelp = `REF is a registry reference, such as registry.example/team/app:1; a template on another node, such as
mitos://HOST:PORT/app; or a name in the store that is set by forkd's --store.`

func (a *app) templateCommand() *cobra.Command {
	return group("template", "Build and manage templates",
		a.buildTemplateCommand(), a.pushTemplateCommand(), a.pullTemplateCommand(), a.listTemplatesCommand(), a.removeTemplateCommand())
}

func (a *app) pushTemplateCommand() *cobra.Command {
	return &cobra.Command{
		Use: "push NAME [REF]", Short: "Copy a template to a registry, another node, the store or every node of a cluster", Args: cobra.RangeArgs(1, 2),
		Long: "Copy a template to REF. Only the data that is missing there is sent.\n\n" + referenceHelp +
			"\nWithout REF, the template goes to the store under its own name, or in a cluster to every node.",
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			ref := strings.Join(args[1:], "")
			pushed, err := server.PushTemplate(ctx, args[0], api.PushRequest{Ref: ref, Credentials: loginFor(ctx, ref)})
			return reportTransfer(pushed, cmp.Or(pushed.Ref, pushed.Template), err)
		}),
	}
}

func (a *app) pullTemplateCommand() *cobra.Command {
	var as string
	command := &cobra.Command{
		Use: "pull REF", Short: "Copy a template from a registry, another node or the store", Args: cobra.ExactArgs(1),
		Long: "Copy a template from REF to this server. Only the data that the server lacks is fetched.\n\n" + referenceHelp,
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			pulled, err := server.PullTemplate(ctx, api.PullRequest{Ref: args[0], Name: as, Credentials: loginFor(ctx, args[0])})
			return reportTransfer(pulled, pulled.Template, err)
		}),
	}
	command.Flags().StringVar(&as, "name", "", "name to give the template (default: the last part of REF, without the tag)")
	return command
}

func reportTransfer(done api.Transfer, result string, err error) error {
	if err == nil {
		report(fmt.Sprintf("Moved %.1f MiB, for a template of %.1f MiB.", float64(done.MovedBytes)/(1<<20), float64(done.TotalBytes)/(1<<20)))
		fmt.Println(display.Printable(result))
	}
	return err
}

// loginFor returns the credentials that `docker login` has stored for a reference's registry, or nil.
func loginFor(ctx context.Context, ref string) *api.RegistryAuth {
	reference, err := name.ParseReference(ref)
	if err != nil || api.CheckQualifiedName(ref) == nil || strings.HasPrefix(ref, api.PeerScheme) {
		return nil
	}
	login, err := authn.Resolve(ctx, authn.DefaultKeychain, reference.Context())
	var c *authn.AuthConfig
	if err == nil {
		c, err = authn.Authorization(ctx, login)
	}
	if err != nil {
		report("Note: continuing without Docker's credentials: " + err.Error())
	}
	if err != nil || login == authn.Anonymous {
		return nil
	}
	return &api.RegistryAuth{Username: c.Username, Password: c.Password, IdentityToken: c.IdentityToken, RegistryToken: c.RegistryToken}
}

func (a *app) listTemplatesCommand() *cobra.Command {
	return listCommand(a, "List templates", (*client.Client).Templates, []string{"NAME", "BASE", "SIZE", "AGE"}, func(t api.Template) []string {
		return []string{t.Name, t.Base, display.Mebibytes(t.SizeBytes), display.Age(t.CreatedAt)}
	})
}

func (a *app) removeTemplateCommand() *cobra.Command {
	var published bool
	command := a.eachCommand("rm NAME...", "Delete templates, and the pools of the same names; their sandboxes keep running",
		func(ctx context.Context, server *client.Client, name string) error {
			if published {
				return server.UnpublishTemplate(ctx, name)
			}
			return server.RemoveTemplate(ctx, name)
		})
	command.Flags().BoolVar(&published, "store", false, "delete the templates from the store that they were pushed to, instead of from this node")
	return command
}
