//go:build soak

package soak

import (
	"archive/tar"
	"crypto/md5"
	"errors"
	"fmt"
	"io"
	"maps"
	"path"
	"strings"

	"mitos.run/mitos/api"
)

const inMemory = "/dev/shm"

// contents is what a sandbox, a checkpoint or a revision must hold, by path. No path is ever written twice, by anybody.
// So a file that is not here is another sandbox's, or from a future that was rolled back.
type contents map[string]file

type file struct {
	sum string
	// uncertain means that a change of it was not acknowledged. It may be absent, but never different.
	uncertain bool
}

func sumOf(content []byte) string { return fmt.Sprintf("%x", md5.Sum(content)) }

// check compares them with the sums that were found.
func (c contents) check(found map[string]string) (err error) {
	for name, expected := range c {
		if _, present := found[name]; !present && !expected.uncertain {
			err = errors.Join(err, fmt.Errorf("%s was acknowledged, and is gone", name))
		}
	}
	for name, sum := range found {
		if expected, own := c[name]; !own {
			err = errors.Join(err, fmt.Errorf("%s is not its own", name))
		} else if sum != expected.sum {
			err = errors.Join(err, fmt.Errorf("%s has changed", name))
		}
	}
	return err
}

// committed returns the part that a revision holds.
func (c contents) committed() contents {
	part := maps.Clone(c)
	maps.DeleteFunc(part, func(name string, _ file) bool { return path.Dir(name) != api.WorkspaceDir })
	return part
}

func parseSums(output string) map[string]string {
	found := map[string]string{}
	for line := range strings.Lines(output) {
		sum, name, _ := strings.Cut(strings.TrimSpace(line), "  ")
		found[name] = sum
	}
	return found
}

func sumArchive(archive io.Reader) (map[string]string, error) {
	found := map[string]string{}
	for members := tar.NewReader(archive); ; {
		header, err := members.Next()
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return nil, err
		}
		if content, err := io.ReadAll(members); err != nil {
			return nil, err
		} else if header.Typeflag == tar.TypeReg {
			found[path.Join(api.WorkspaceDir, header.Name)] = sumOf(content)
		}
	}
}
