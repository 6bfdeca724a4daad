package cli

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// PortForwardCommand returns the port-forward command, which forwards local ports to a sandbox.
func (in Inside) PortForwardCommand() *cobra.Command {
	return &cobra.Command{
		Use: "port-forward " + in.Noun + " [LOCAL:]PORT...", Short: "Forward loopback ports to a sandbox, until interrupted", Args: cobra.MinimumNArgs(2),
		Long:    "Forward loopback ports to a sandbox, until interrupted. Each local address is printed. An empty LOCAL, or 0, takes a free port.",
		Example: fmt.Sprintf("  %s port-forward $%s 8000 15432:5432", in.Parent, in.Noun),
		RunE: func(command *cobra.Command, args []string) error {
			ctx, stop := context.WithCancelCause(command.Context())
			defer stop(nil)
			sandbox, err := in.Find(ctx, args[0])
			if err != nil {
				return err
			}
			if _, err := sandbox.Get(ctx); err != nil {
				return err
			}
			for _, mapping := range args[1:] {
				listener, port, err := listenFor(ctx, mapping)
				if err != nil {
					return err
				}
				defer listener.Close()
				fmt.Printf("%s -> %d\n", listener.Addr(), port)
				go forward(ctx, listener, sandbox, port, stop)
			}
			<-ctx.Done()
			return context.Cause(ctx)
		},
	}
}

func listenFor(ctx context.Context, mapping string) (_ net.Listener, port int, _ error) {
	local, remote, both := strings.Cut(mapping, ":")
	if !both {
		remote = local
	}
	_, badLocal := strconv.ParseUint("0"+local, 10, 16)
	number, badRemote := strconv.ParseUint(remote, 10, 16)
	if badLocal != nil || badRemote != nil || number == 0 {
		return nil, 0, api.Invalid("port", fmt.Sprintf("%.40q is neither PORT nor LOCAL:PORT", mapping), "Give numbers from 1 to 65535.")
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"+local)
	if err != nil {
		return nil, 0, api.Invalid("local port", err.Error(), fmt.Sprintf("Choose another local port, or write :%d to use any free port.", number))
	}
	return listener, int(number), nil
}

// forward tunnels each connection to the sandbox's port. A failed connection does not stop it, unless the sandbox is gone.
func forward(ctx context.Context, listener net.Listener, sandbox *client.Sandbox, port int, stop func(error)) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			stop(err)
			return
		}
		go func() {
			err := sandbox.Tunnel(ctx, port, conn.(*net.TCPConn))
			if api.HasCode(err, api.CodeNotFound) {
				stop(err)
			} else if err != nil && ctx.Err() == nil && api.AsError(err).Code != api.CodeInternal {
				report("mitos: " + err.Error())
			}
		}()
	}
}
