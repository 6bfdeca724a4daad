package template

import (
	"context"
	"fmt"
	"os"
	"os/exec"

	"mitos.run/mitos/internal/util/sbin"
)

// formatDisk makes an empty, sparse ext4 disk. The features are spelled out, so that any guest kernel can mount it.
func formatDisk(ctx context.Context, path string, size int64) error {
	mkfs, err := sbin.Mkfs()
	if err != nil {
		return err
	}
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	if err := os.Truncate(path, size); err != nil {
		return err
	}
	output, err := exec.CommandContext(ctx, mkfs, "-q", "-F", "-b", "4096", "-I", "256", "-i", "16384", "-m", "0",
		"-O", "none,has_journal,ext_attr,dir_index,filetype,extent,flex_bg,sparse_super,large_file,huge_file,uninit_bg,dir_nlink,extra_isize",
		"-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard,root_owner=0:0", path).CombinedOutput()
	if err != nil {
		return fmt.Errorf("mkfs.ext4: %w: %s", err, output)
	}
	return nil
}
