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
		Long: "Serve the web console on loopback, print its link and open that in a browser. Whoever has the link acts as you, until this command ends.",
		RunE: a.withClient(func(ctx context.Context, server *client.Client, _ []string) error {
			// A wrong token is better told here than in the browser.
			if _, err := server.List(ctx); err != nil {
				return err
			}
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", fmt.Sprint("127.0.0.1:", port))
			if err != nil {
				return api.Invalid("port", err.Error(), "Choose another, or leave out --port for a free one.")
			}
			proxy := console.NewProxy(listener.Addr().String(), server.Relay)
			fmt.Println(proxy.Link())
			report("The console is at that link, which is for you alone. Press Ctrl-C to stop.")
			if !noBrowser {
				defer openBrowser(proxy.Link())()
			}
			return httpserve.Run(ctx, listener, proxy, slog.Default())
		}),
	}
	command.Flags().Uint16Var(&port, "port", 0, "loopback port to listen on (default: a free one)")
	command.Flags().BoolVar(&noBrowser, "no-browser", false, "only print the link")
	command.Flags().BoolVarP(&a.options.AllNamespaces, "all-namespaces", "A", false, "in a cluster, show every namespace")
	return command
}

// openBrowser leads one to a link through a private file, since every user of this machine can read a program's arguments.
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
	// Ctrl-C must not end a browser that this has started.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if _, err = fmt.Fprintf(page, `<!doctype html><meta http-equiv="refresh" content="0; url=%s">`, html.EscapeString(link)); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		report("Cannot open a browser: " + err.Error())
	} else {
		go func() { _ = cmd.Wait() }() // the link has been printed, whatever comes of it
	}
	return func() { os.Remove(page.Name()) }
}

// browserOpener returns nothing where there is no desktop, since xdg-open would then start a text browser.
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
