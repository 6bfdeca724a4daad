package image

import (
	"archive/tar"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"
)

const (
	whiteoutPrefix = ".wh."
	opaqueMarker   = ".wh..wh..opq"

	maxEntries   = 2_000_000
	maxPath      = 4095
	maxName      = 255
	maxLinkDepth = 40
	// maxText limits the total size of paths, link targets and extended attributes, since a tiny compressed layer can hold a lot of them.
	maxText = 512 << 20
)

// inode holds a file's metadata, and the offset of its content in the spool. Hard links to a file share its inode.
type inode struct {
	header *tar.Header
	offset int64
}

// node is a name in the tree.
type node struct {
	*inode
	parent   *node
	children map[string]*node // nil unless the node is a folder
	// layer is the number of the last layer that changed this name or anything below it.
	layer      int
	pathLength int
	// opaque marks a folder of an overlay that hides the same folder in the filesystems beneath.
	opaque bool
}

// tree is a filesystem that layers are applied to, as the OCI image specification describes.
type tree struct {
	root    *node
	layer   int
	entries int
	text    int
	// overlay is set if the tree will be mounted over another filesystem. It must then record removals as whiteouts.
	overlay bool
}

func newTree() *tree {
	root := &node{inode: implicitFolder(), children: map[string]*node{}}
	root.parent = root
	return &tree{root: root}
}

func implicitFolder() *inode {
	return &inode{header: &tar.Header{Typeflag: tar.TypeDir, Mode: 0o755, ModTime: time.Unix(0, 0)}}
}

// apply adds one entry of the current layer.
func (t *tree) apply(entry *inode) error {
	if len(entry.header.Name) > maxPath {
		return errors.New("its name is too long")
	}
	dir, name := path.Split(path.Clean("/" + entry.header.Name))
	if name == "" {
		return nil // the guest's root has its own owner and mode
	}
	// The name decides, not the type: some builders store a whiteout as a hard link.
	whiteout := strings.HasPrefix(name, whiteoutPrefix)
	parent, err := t.folder(dir, !whiteout || t.overlay)
	switch {
	case whiteout && err != nil:
		return nil //nolint:nilerr // there is nothing to hide
	case err != nil:
		return err
	case name == opaqueMarker:
		for child := range parent.children {
			t.hideLower(parent, child)
		}
		parent.opaque = t.overlay
		return nil
	case whiteout && t.overlay:
		name, entry = strings.TrimPrefix(name, whiteoutPrefix), &inode{header: &tar.Header{Typeflag: tar.TypeChar}}
	case whiteout:
		t.hideLower(parent, strings.TrimPrefix(name, whiteoutPrefix))
		return nil
	case entry.header.Typeflag == tar.TypeLink:
		if entry, err = t.linkTarget(entry.header); err != nil {
			return err
		}
	}
	_, err = t.put(parent, name, entry)
	return err
}

// hideLower removes what earlier layers put at a name. A whiteout never hides its own layer's files.
func (t *tree) hideLower(parent *node, name string) {
	n := parent.children[name]
	if n == nil || n.layer < t.layer {
		delete(parent.children, name)
		return
	}
	for child := range n.children {
		t.hideLower(n, child)
	}
}

func (t *tree) put(parent *node, name string, entry *inode) (*node, error) {
	n := &node{inode: entry, parent: parent, pathLength: parent.pathLength + 1 + len(name)}
	t.entries++
	if t.entries > maxEntries {
		return nil, fmt.Errorf("the image has more than %d files", maxEntries)
	}
	if name == "" || name == "." || name == ".." || len(name) > maxName || n.pathLength > maxPath || len(entry.header.Linkname) > maxPath {
		return nil, errors.New("its name is empty or too long")
	}
	t.text += max(n.pathLength, len(entry.header.Name)) + len(entry.header.Linkname)
	for key, value := range entry.header.PAXRecords {
		t.text += len(key) + len(value)
	}
	if t.text > maxText {
		return nil, fmt.Errorf("the image has over %d MiB of names and attributes", maxText>>20)
	}
	if entry.header.Typeflag == tar.TypeDir {
		if old := parent.children[name]; old != nil && old.children != nil {
			old.inode, n = entry, old
		} else {
			n.children, n.opaque = map[string]*node{}, t.overlay && old != nil
		}
	}
	parent.children[name] = n
	for touched := n; touched.layer < t.layer; touched = touched.parent {
		touched.layer = t.layer
	}
	return n, nil
}

func (t *tree) linkTarget(link *tar.Header) (*inode, error) {
	dir, name := path.Split(path.Clean("/" + link.Linkname))
	if strings.HasPrefix(name, whiteoutPrefix) {
		// Some builders store an empty file as a hard link to a whiteout, which is empty too.
		link.Typeflag, link.Linkname = tar.TypeReg, ""
		return &inode{header: link}, nil
	}
	parent, err := t.folder(dir, false)
	if err != nil || parent.children[name] == nil || parent.children[name].children != nil {
		return nil, fmt.Errorf("it is a hard link to %.200q, which is not a file in the image", link.Linkname)
	}
	return parent.children[name].inode, nil
}

// folder returns the folder at a path. It follows symbolic links as the guest would, so a link cannot lead above the tree's root.
func (t *tree) folder(name string, create bool) (at *node, err error) {
	at = t.root
	for parts, links := strings.Split(name, "/"), 0; len(parts) > 0; {
		part := parts[0]
		parts = parts[1:]
		switch next := at.children[part]; {
		case part == "" || part == ".":
		case part == "..":
			at = at.parent
		case next == nil && create:
			if at, err = t.put(at, part, implicitFolder()); err != nil {
				return nil, err
			}
		case next != nil && next.children != nil:
			at = next
		case next != nil && next.header.Typeflag == tar.TypeSymlink && links < maxLinkDepth:
			links++
			parts = append(strings.Split(next.header.Linkname, "/"), parts...)
			if path.IsAbs(next.header.Linkname) {
				at = t.root
			}
		default:
			return nil, fmt.Errorf("%.200q is not a folder", part)
		}
	}
	return at, nil
}
