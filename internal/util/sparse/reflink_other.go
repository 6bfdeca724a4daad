//go:build !linux

package sparse

import "os"

func reflink(_, _ *os.File) bool { return false }
