package agent

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	attributePrefix = "user."
	// maxAttributes is the bytes of extended attributes that ext4 holds for one file. On other filesystems, no more than this is reported.
	maxAttributes = 4096
)

// readAttributes returns a file's user extended attributes and their total size. It skips any that it cannot read.
func readAttributes(path string) (attributes map[string]string, size int) {
	var names, value [maxAttributes]byte
	length, _ := unix.Llistxattr(path, names[:])
	for name := range strings.SplitSeq(string(names[:max(length, 0)]), "\x00") {
		short, ours := strings.CutPrefix(name, attributePrefix)
		if !ours {
			continue
		}
		if length, err := unix.Lgetxattr(path, name, value[:]); err == nil && size+len(name)+length <= maxAttributes {
			size += len(name) + length
			if attributes == nil {
				attributes = map[string]string{}
			}
			attributes[short] = string(value[:length])
		}
	}
	return attributes, size
}

func writeAttributes(file *os.File, attributes map[string]string) error {
	for name, value := range attributes {
		if err := unix.Setxattr(file.Name(), attributePrefix+name, []byte(value), 0); err != nil {
			// Report EINVAL. Too many attributes give ENOSPC, which the host would explain as a full disk.
			return fmt.Errorf("the attribute %.80q cannot be set (%s), and a file holds about 4 KiB of them: %w", name, err.Error(), unix.EINVAL)
		}
	}
	return nil
}
