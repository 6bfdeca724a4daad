package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/cli/display"
	"mitos.run/mitos/internal/server/keys"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/textfile"
)

func (a *app) authCommand() *cobra.Command {
	return group("auth", "Log in, and manage API keys",
		&cobra.Command{
			Use: "login [--token TOKEN]", Short: "Verify a token with the server and store it; without --token, read it from standard input",
			Args: cobra.NoArgs, RunE: func(command *cobra.Command, _ []string) error { return a.login(command.Context()) },
		},
		&cobra.Command{Use: "logout", Short: "Remove the stored token", Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error { return logout() }},
		group("keys", "Issue, list and revoke API keys", a.createKeyCommand(), a.listKeysCommand(),
			a.eachCommand("revoke ID...", "Revoke keys, and the tokens of the sandboxes that they made",
				func(ctx context.Context, server *client.Client, id string) error { return server.RevokeKey(ctx, id) })),
	)
}

func (a *app) login(ctx context.Context) (err error) {
	path := client.CredentialsFile()
	if path == "" {
		return api.Invalid("environment", "neither MITOS_CONFIG_DIR nor HOME is set", "Set MITOS_CONFIG_DIR to a folder for the credentials.")
	}
	if a.options.Token == "" || a.options.Token == standardStream {
		if a.options.Token, err = askForToken(); err != nil {
			return err
		}
	}
	credentials := client.Credentials{Version: client.CredentialsVersion}
	if credentials.Token, err = client.FindToken(a.options.Token); err != nil {
		return err
	}
	server, err := client.New(ctx, a.options)
	if err != nil {
		return err
	}
	identity, err := server.WhoAmI(ctx)
	if err != nil {
		return err
	}
	who := "the server's operator"
	if key := identity.Key; key != nil {
		credentials.Email, credentials.Org, who = key.Email, key.Org, fmt.Sprintf("%s of the org %s", key.ID, key.Org)
	} else if keys.IsToken(credentials.Token) {
		return api.NewError(api.CodeUnauthorized, "the key was not stored", "this server does not know the key, and requires no token",
			"Name the server that issued the key, with --url or MITOS_URL.")
	}
	if err := writeCredentials(path, credentials); err != nil {
		return api.Invalid("credentials file", err.Error(), "Set MITOS_CONFIG_DIR to a folder that you can write.")
	}
	report("Logged in as " + who + ".")
	if server.InCluster() {
		report("Note: a cluster identifies you by your kubeconfig. The stored token is sent only to a server that --url or MITOS_URL names.")
	}
	warnIfAPIKeyIsSet()
	return nil
}

func writeCredentials(path string, credentials client.Credentials) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	return jsonfile.WriteDurably(path, credentials)
}

func askForToken() (string, error) {
	var text []byte
	var err error
	if stdin := int(os.Stdin.Fd()); term.IsTerminal(stdin) {
		fmt.Fprint(os.Stderr, "Token: ")
		text, err = term.ReadPassword(stdin)
		report("")
	} else if text, err = io.ReadAll(io.LimitReader(os.Stdin, 64<<10)); err == nil {
		text, err = textfile.Decode(text)
	}
	if token := strings.TrimSpace(string(text)); err == nil && token != "" {
		return token, nil
	}
	return "", api.Invalid("token", "none was given", "Give --token, or pass it on standard input.")
}

func logout() error {
	if err := os.Remove(client.CredentialsFile()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return api.Invalid("credentials file", err.Error(), "Delete the file yourself.")
	}
	warnIfAPIKeyIsSet()
	return nil
}

func warnIfAPIKeyIsSet() {
	if os.Getenv("MITOS_API_KEY") != "" {
		report("Note: MITOS_API_KEY is set, and takes precedence over the credentials file.")
	}
}

func (a *app) createKeyCommand() *cobra.Command {
	var request api.KeyRequest
	var scopes []string
	command := &cobra.Command{
		Use: "create", Short: "Issue an API key and print its token, which is shown only once", Args: cobra.NoArgs,
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			for _, scope := range scopes {
				request.Scopes = append(request.Scopes, api.Scope(scope))
			}
			key, err := server.CreateKey(ctx, request)
			if err == nil {
				report(fmt.Sprintf("Issued %s, for the org %s, with the scopes %s.", key.ID, key.Org, joinScopes(key)))
				fmt.Println(key.Token)
			}
			return err
		}),
	}
	flags := command.Flags()
	flags.StringVar(&request.Org, "org", "", "org that the key belongs to (default: your own org, else the org named default)")
	flags.StringVar(&request.Name, "name", "", "name that says what the key is for")
	flags.StringVar(&request.Email, "email", "", "email address of the key's owner")
	flags.StringVar(&request.Format, "format", "", "set to e2b for a token that E2B's older SDKs accept")
	flags.StringSliceVar(&scopes, "scope", nil, "what the key may do: read, sandboxes, templates, keys or private-network (default: sandboxes,templates)")
	flags.IntVar(&request.MaxSandboxes, "max-sandboxes", 0, "most sandboxes that the key may have at once (default: no limit)")
	flags.StringVar((*string)(&request.MaxMemory), "max-memory", "", "most memory that the key's running sandboxes may have in total (default: no limit)")
	flags.IntVar(&request.RequestsPerMinute, "requests-per-minute", 0, "the key's rate limit (default: none)")
	return command
}

func joinScopes(key api.Key) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(key.Scopes), "[]"), " ", ",")
}

func (a *app) listKeysCommand() *cobra.Command {
	header := []string{"ID", "ORG", "NAME", "EMAIL", "SCOPES", "SANDBOXES", "MEMORY", "PER-MINUTE", "STATE", "AGE"}
	bound := func(limit int) string { return strings.TrimPrefix(strconv.Itoa(limit), "0") }
	return listCommand(a, "List keys", (*client.Client).Keys, header, func(key api.Key) []string {
		state := "active"
		if !key.RevokedAt.IsZero() {
			state = "revoked"
		}
		return []string{
			key.ID, key.Org, key.Name, key.Email, joinScopes(key), bound(key.MaxSandboxes), string(key.MaxMemory), bound(key.RequestsPerMinute), state, display.Age(key.CreatedAt),
		}
	})
}
