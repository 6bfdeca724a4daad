package workspace

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"unicode/utf8"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
)

// Diff compares a revision with the revision against, or with its parent if against is empty.
func (s *Store) Diff(ctx context.Context, name, rev, against string) (api.Diff, error) {
	o, err := s.open(name, rev)
	if err != nil {
		return api.Diff{}, err
	}
	after, err := o.tree(ctx)
	if err != nil {
		return api.Diff{}, err
	}
	before, err := s.treeOf(ctx, name, cmp.Or(against, o.Parent))
	return diff(before, after, filetree.MaxEntries*2), err
}

// diff lists at most limit paths at which two trees differ.
func diff(before, after filetree.Tree, limit int) api.Diff {
	d := api.Diff{Added: []string{}, Removed: []string{}, Changed: []string{}}
	note := func(list *[]string, entry *filetree.Entry) {
		name := entry.Path
		if entry.Type == filetree.Folder {
			name += "/"
		}
		if !utf8.ValidString(name) || strings.HasPrefix(name, `"`) {
			name = strconv.Quote(name)
		}
		limit--
		if limit < 0 {
			d.Truncated = true
		} else {
			*list = append(*list, name)
		}
	}
	filetree.Differences(before, after, func(old, now *filetree.Entry) {
		if old != nil && now != nil && (old.Type == filetree.Folder) == (now.Type == filetree.Folder) {
			note(&d.Changed, now)
			return
		}
		if old != nil {
			note(&d.Removed, old)
		}
		if now != nil {
			note(&d.Added, now)
		}
	})
	return d
}
