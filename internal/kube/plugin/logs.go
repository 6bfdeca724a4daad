package plugin

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
	"mitos.run/mitos/internal/connect/kubeapi"
)

func (p *plugin) logsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "logs NAME", Short: "Print the log of a sandbox's husk pod, and its guest's console", Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			server, sandbox, err := p.get(ctx, args[0])
			if err != nil {
				return err
			}
			// Carry on if the husk's log cannot be read. The console is useful without it, above all when something is wrong.
			if husk := sandbox.Status.Husk; husk != "" {
				err := section(command.OutOrStdout(), "husk "+husk, func(w io.Writer) error { return huskLog(ctx, server, husk, w) })
				if err != nil {
					command.PrintErrln(display.Printable("Note: the husk's log is left out: " + api.AsError(err).Cause))
				}
			}
			return section(command.OutOrStdout(), "guest console", func(w io.Writer) error { return p.console(ctx, sandbox, w) })
		},
	}
}

func section(out io.Writer, title string, read func(io.Writer) error) error {
	var text strings.Builder
	if err := read(&text); err != nil {
		return err
	}
	_, err := fmt.Fprintln(out, display.Printable(strings.TrimRight("==> "+title+" <==\n"+text.String(), "\n")))
	return err
}

func huskLog(ctx context.Context, server *kubeapi.Server, pod string, w io.Writer) error {
	response, err := server.Open(ctx, "/api/v1/namespaces/"+server.Namespace+"/pods/"+pod+"/log", "*/*")
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(w, response.Body)
	return err
}

func (p *plugin) console(ctx context.Context, sandbox *v1alpha1.Sandbox, w io.Writer) error {
	if err := checkStarted(sandbox); err != nil {
		return err
	}
	gateway, err := client.NewForCluster(ctx, p.options)
	if err != nil {
		return err
	}
	return gateway.Sandbox(sandbox.Status.ID).Logs(ctx, w)
}
