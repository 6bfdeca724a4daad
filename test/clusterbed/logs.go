package clusterbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// reportLogs prints the end of each log in dir. Then it moves dir to keep, where the logs outlast the cluster.
func reportLogs(dir, keep string) error {
	const tail, width = 12, 300
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		text, err := os.ReadFile(filepath.Join(dir, name))
		if len(text) > 0 {
			fmt.Fprintf(os.Stderr, "\n==> %s <==\n", name)
			lines := strings.Split(strings.TrimSpace(string(text)), "\n")
			for _, line := range lines[max(0, len(lines)-tail):] {
				fmt.Fprintf(os.Stderr, "%.*s\n", width, line)
			}
		}
		return err
	})
	fmt.Fprintln(os.Stderr, "\nThe full logs are in", keep)
	if failure := os.RemoveAll(keep); failure != nil {
		return errors.Join(err, failure)
	}
	return errors.Join(err, os.Rename(dir, keep))
}
