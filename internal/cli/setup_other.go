//go:build !linux

package cli

import (
	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/connect/localdaemon"
)

func (*app) setupCommand() *cobra.Command {
	return &cobra.Command{
		Use: "setup", Short: "Prepare a Linux host to run sandboxes", FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(*cobra.Command, []string) error { return localdaemon.CheckHost() },
	}
}
