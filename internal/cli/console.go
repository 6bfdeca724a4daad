package cli

import (
	"context"
	"fmt"
	"html"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
	"mitos.run/mitos/internal/server/console"
	"mitos.run/mitos/internal/util/httpserve"
)

func (a *app) consoleCommand() *cobra.Command {
	var port uint16
	var noBrowser bool
	command := &cobra.Command{
		Use: "console", Short: "Open the web console, until interrupted", Args: cobra.NoArgs,
		Long: "Serve the web console on loopback, print its link, and open the link in a browser. Anyone who has the link can act as you until this command ends.",
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			// Check the token now, since an error is clearer here than in the browser.
			if _, err := server.List(ctx); err != nil {
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", port))
			if err != nil {
				return api.Invalid("port", err.Error(), "Choose another port, or leave out --port to use any free port.")
			}
			proxy := console.NewProxy(listener.Addr().String(), server.Relay)
			fmt.Println(proxy.Link())
			report("The console is at the link above. Do not share the link. Press Ctrl-C to stop.")
			if !noBrowser {
				defer openBrowser(proxy.Link())()
			}
			return httpserve.Run(ctx, listener, proxy, slog.Default())
		}),
	}
	command.Flags().Uint16Var(&port, "port", 0, "loopback port to listen on (default: any free port)")
	command.Flags().BoolVar(&noBrowser, "no-browser", false, "only print the link")
	command.Flags().BoolVarP(&a.options.AllNamespaces, "all-namespaces", "A", false, "in a cluster, show every namespace")
	return command
}

// openBrowser opens a link in a browser. The link is a credential and every user of this machine can read a program's arguments,
// so the browser is given a private file that redirects to the link.
func openBrowser(link string) (cleanUp func()) {
	opener := browserOpener()
	if opener == "" {
		return func() {}
	}
	page, err := os.CreateTemp("", "mitos-console-*.html")
	if err != nil {
		report("Cannot open a browser: " + err.Error())
		return func() {}
	}
	defer page.Close()
	cmd := exec.Command(opener, page.Name())
	// Use a new session, so that Ctrl-C does not also end the browser.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if _, err = fmt.Fprintf(page, `<!doctype html><meta http-equiv="refresh" content="0; url=%s">`, html.EscapeString(link)); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		report("Cannot open a browser: " + err.Error())
	} else {
		go func() { _ = cmd.Wait() }() // a failure does not matter, since the link has been printed
	}
	return func() { os.Remove(page.Name()) }
}

// browserOpener returns the program that opens a browser. It returns "" if there is no desktop, where xdg-open would start a text browser.
func browserOpener() string {
	switch chosen := os.Getenv("BROWSER"); {
	case chosen != "":
		return chosen
	case runtime.GOOS == "darwin":
		return "open"
	case os.Getenv("DISPLAY")+os.Getenv("WAYLAND_DISPLAY") != "":
		return "xdg-open"
	}
	return ""
}
