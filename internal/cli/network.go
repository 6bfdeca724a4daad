package cli

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/util/textfile"
)

const allowHelp = "let the sandbox reach a name, *.name, address or CIDR, each with an optional :PORT and then /udp for UDP, or a preset such as pypi"

// accessFlags say which hosts a new sandbox may reach, and which secrets it gets.
type accessFlags struct {
	allow, secrets, secretFiles []string
}

func (f *accessFlags) addTo(command *cobra.Command) {
	flags := command.Flags()
	flags.StringSliceVar(&f.allow, "allow", nil, allowHelp)
	flags.StringArrayVar(&f.secrets, "secret", nil,
		"pass your environment variable NAME as a secret; with NAME@HOST[,HOST], the value stays outside the sandbox and is put into HTTPS headers to those hosts")
	flags.StringArrayVar(&f.secretFiles, "secret-file", nil, "like --secret, but read the value from a file: NAME=FILE or NAME@HOST=FILE")
}

// apply adds the allowlist and the secrets to a request. Its errors never quote an argument, which may be a secret.
func (f *accessFlags) apply(request *api.CreateRequest) error {
	request.Network.Allow, request.Secrets = f.allow, map[string]api.Secret{}
	add := func(target, value string) {
		name, hosts, bound := strings.Cut(target, "@")
		secret := api.Secret{Value: value}
		if bound {
			secret.Hosts = strings.Split(hosts, ",")
		}
		request.Secrets[name] = secret
	}
	for _, target := range f.secrets {
		name, _, _ := strings.Cut(target, "@")
		value := os.Getenv(name)
		if value == "" || strings.Contains(target, "=") || !utf8.ValidString(value) {
			return api.Invalid("--secret", "an argument is not the name of a variable that holds text",
				"Export the variable and give only its name, or use --secret-file. A value on the command line would show in ps.")
		}
		add(target, value)
	}
	for _, argument := range f.secretFiles {
		target, path, _ := strings.Cut(argument, "=")
		text, err := textfile.Read(path)
		if err != nil {
			return api.Invalid("--secret-file", "an argument is not NAME=FILE, or its FILE is not a readable text file", "Check the path.")
		}
		// Editors add a final newline, so a single line is trimmed. Text of several lines, such as a PEM key, is kept as it is.
		value := string(text)
		if line := strings.TrimSpace(value); !strings.Contains(line, "\n") {
			value = line
		}
		add(target, value)
	}
	return nil
}

// noteNoNetwork warns a user who asked for network access if the host cannot provide it.
func noteNoNetwork(ctx context.Context, sandbox *client.Sandbox, request api.CreateRequest) {
	if len(request.Network.Allow)+len(request.Secrets) == 0 {
		return
	}
	if network, err := sandbox.Network(ctx); err == nil && len(network.Allow) > 0 {
		reportUnavailable(network)
	}
}

func reportUnavailable(network api.NetworkStatus) {
	if network.Unavailable != "" {
		report("Note: this sandbox has no network: " + network.Unavailable)
	}
}

// reportDenials prints the latest connections that the allowlist denied. After `mitos run` the sandbox's logs are gone, so this
// is the only place to see them.
func reportDenials(denials []api.Denial) {
	const most = 5
	for _, denial := range denials[max(0, len(denials)-most):] {
		line := fmt.Sprintf("mitos: denied %s: %s.", denial.Target, denial.Reason)
		if denial.Rule != "" {
			line += fmt.Sprintf(" To allow it: --allow '%s'", denial.Rule)
		}
		report(line)
	}
}

func (a *app) networkCommand() *cobra.Command {
	var allow, remove []string
	var removeAll bool
	var as format
	command := &cobra.Command{
		Use: "network ID", Short: "Change what a sandbox may reach, and print its allowlist", Args: cobra.ExactArgs(1),
		RunE: a.withClient(func(ctx context.Context, server *client.Client, args []string) error {
			sandbox := server.Sandbox(args[0])
			network, err := sandbox.Network(ctx)
			if err != nil {
				return err
			}
			if removeAll {
				network.Allow = nil
			}
			for _, rule := range remove {
				i := slices.Index(network.Allow, strings.ToLower(rule))
				if i < 0 {
					return api.Invalid("--remove", fmt.Sprintf("%.100q is not in the list", rule), "Give the rule as `mitos sandbox network` prints it.")
				}
				network.Allow = slices.Delete(network.Allow, i, i+1)
			}
			if removeAll || len(allow)+len(remove) > 0 {
				if network, err = sandbox.SetNetwork(ctx, append(network.Allow, allow...)...); err != nil {
					return err
				}
			}
			reportUnavailable(network)
			if as == "json" {
				return printJSON(network)
			}
			for _, rule := range network.Allow {
				fmt.Println(rule)
			}
			return nil
		}),
	}
	command.Flags().StringSliceVar(&allow, "allow", nil, allowHelp)
	command.Flags().StringSliceVar(&remove, "remove", nil, "remove a rule, and close the connections that it allowed")
	command.Flags().BoolVar(&removeAll, "remove-all", false, "remove every rule before adding those of --allow")
	command.MarkFlagsMutuallyExclusive("remove", "remove-all")
	addFormatFlag(command, &as)
	return command
}
