package cli

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/display"
	"mitos.run/mitos/internal/cli/doctor"
	"mitos.run/mitos/internal/storage/home"
)

func (a *app) doctorCommand() *cobra.Command {
	var as format
	command := &cobra.Command{
		Use: "doctor", Short: "Check that this machine and the cluster can run sandboxes; exit with 1 if not", Args: cobra.NoArgs,
		Long: "Check that this machine, and the cluster if there is one, can run sandboxes. Exit with 1 if not.\n" +
			"For this command, --namespace is the namespace that mitos is installed in. The default is " + doctor.DefaultNamespace + ".",
		RunE: func(command *cobra.Command, _ []string) error {
			state, err := home.Find()
			if err != nil {
				return err
			}
			results := doctor.Run(command.Context(), state)
			o := a.options
			namesServer := o.URL != "" || os.Getenv("MITOS_URL") != ""
			namesCluster := o.Kubeconfig != "" || o.Namespace != ""
			if namesCluster || !namesServer {
				results = append(results, doctor.Cluster(command.Context(), o.Kubeconfig, o.Namespace)...)
			}
			if as == "json" {
				err = printJSON(results)
			} else {
				printChecks(results)
			}
			if err == nil && slices.ContainsFunc(results, func(r doctor.Result) bool { return r.Status == doctor.Fail }) {
				return exitCode(1)
			}
			return err
		},
	}
	addFormatFlag(command, &as)
	return command
}

func printChecks(results []doctor.Result) {
	width := 0
	for _, result := range results {
		width = max(width, len(result.Name))
	}
	for _, result := range results {
		heading := fmt.Sprintf("%-4s  %-*s  ", result.Status, width, result.Name)
		// A detail that quotes a console has several lines.
		fmt.Println(heading + strings.ReplaceAll(display.Printable(result.Detail), "\n", "\n"+strings.Repeat(" ", len(heading))))
		if result.Remedy != "" {
			fmt.Printf("%-4s  %-*s  fix: %s\n", "", width, "", result.Remedy)
		}
	}
}
