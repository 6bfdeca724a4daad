package filetree

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Extract unpacks a tree's tar archive into an empty folder. It trusts nothing in the archive: no link is followed, nothing is
// written outside the folder, and no file is made setuid or setgid.
func Extract(r io.Reader, dir string) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	var folders []*tar.Header
	made := map[string]bool{".": true}
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if header.Name, err = CleanPath(header.Name); err != nil {
			return err
		} else if !made[path.Dir(header.Name)] {
			return fmt.Errorf("%.200q lies in a folder that the archive has not made", header.Name)
		}
		if header.Typeflag == tar.TypeDir {
			folders, made[header.Name], err = append(folders, header), true, root.Mkdir(header.Name, 0o700)
		} else {
			err = extractEntry(root, header, archive)
		}
		if err != nil {
			return err
		}
	}
	// Folders get their modes and times last, since a folder may be read-only, and adding a file to it changes its time.
	for _, folder := range slices.Backward(folders) {
		err = errors.Join(err, root.Chtimes(folder.Name, time.Time{}, folder.ModTime), root.Chmod(folder.Name, folder.FileInfo().Mode()&(fs.ModePerm|fs.ModeSticky)))
	}
	return err
}

func extractEntry(root *os.Root, header *tar.Header, content io.Reader) error {
	if header.Typeflag == tar.TypeSymlink {
		parent, err := root.Open(path.Dir(header.Name))
		if err != nil {
			return err
		}
		defer parent.Close()
		at := unix.NsecToTimespec(header.ModTime.UnixNano())
		if err := root.Symlink(header.Linkname, header.Name); err != nil {
			return err
		}
		return unix.UtimesNanoAt(int(parent.Fd()), path.Base(header.Name), []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW)
	}
	file, err := root.OpenFile(header.Name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = io.Copy(file, content); err == nil {
		err = file.Chmod(fs.FileMode(header.Mode).Perm())
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return root.Chtimes(header.Name, time.Time{}, header.ModTime)
}
