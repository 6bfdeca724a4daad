package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"mitos.run/mitos/internal/cli/display"
)

// report prints a line for the user on stderr, with control characters made harmless.
func report(line string) { fmt.Fprintln(os.Stderr, display.Printable(line)) }

// format is the value of -o.
type format string

func addFormatFlag(command *cobra.Command, value *format) {
	*value = "table"
	command.Flags().VarP(value, "output", "o", "output format: table or json")
}

func (f *format) String() string { return string(*f) }
func (*format) Type() string     { return "format" }

func (f *format) Set(value string) error {
	if value != "table" && value != "json" {
		return errors.New("use table or json")
	}
	*f = format(value)
	return nil
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// printList prints items as JSON, or as a table in which an empty cell is a dash.
func printList[T any](as format, items []T, header []string, row func(T) []string) error {
	if as == "json" {
		return printJSON(items)
	}
	rows := make([][]string, len(items))
	for i, item := range items {
		rows[i] = row(item)
	}
	return display.Table(os.Stdout, header, rows)
}
