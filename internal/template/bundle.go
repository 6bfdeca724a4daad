package template

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/template/cache"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/vm/snapshot"
)

// snapshotFolder holds, in a manifest, the files of the snapshot that travels with a template.
const snapshotFolder = "snapshot"

// maxPulled bounds the content of a template from elsewhere.
const maxPulled = 512 << 30

// bundle is what such a manifest says besides its files.
type bundle struct {
	Template json.RawMessage `json:"template"`
	Snapshot json.RawMessage `json:"snapshot"`
}

func (t *template) manifest(taken *snapshot.Snapshot) (m store.Manifest, _ error) {
	disks, err := cache.ReadIndex(t.dir)
	own, unread := cache.ReadIndex(taken.Dir)
	m.Files = map[string]store.File{}
	maps.Copy(m.Files, disks)
	for name, file := range own {
		m.Files[path.Join(snapshotFolder, name)] = file
	}
	described := t.record
	described.Name, _, _ = strings.Cut(t.Name, api.OrgSeparator)
	described.Origin, described.Edition, described.Spec.Context = "", "", ""
	var meta bundle
	meta.Template, _ = json.Marshal(described)
	meta.Snapshot, _ = json.Marshal(taken)
	m.Meta, _ = json.Marshal(meta)
	return m, errors.Join(err, unread)
}

// readBundle trusts nothing in the manifest.
func readBundle(m store.Manifest) (r record, taken *snapshot.Snapshot, _ error) {
	var meta bundle
	taken = &snapshot.Snapshot{}
	if err := cmp.Or(json.Unmarshal(m.Meta, &meta), jsonfile.Decode(meta.Template, recordVersion, &r), jsonfile.Decode(meta.Snapshot, snapshot.Version, taken)); err != nil {
		return r, nil, err
	}
	if err := cmp.Or(taken.Check(), checkSpec(r.Spec), recipe.CheckVolumes(r.Defaults.Volumes)); err != nil {
		return r, nil, err
	} else if r.Overlays != taken.Shape.Overlays || len(r.Defaults.Interpreter) == 0 || len(taken.MemoryFiles()) > 1 || len(taken.Encrypted) > 0 {
		return r, nil, errors.New("its record and its snapshot do not belong together")
	}
	if len(m.Files) != len(taken.Files()) {
		return r, nil, errors.New("it has other files than its snapshot")
	}
	total, readOnly := int64(0), taken.Shape.ReadOnlyFiles()
	for _, name := range taken.Files() {
		if !slices.Contains(readOnly, name) {
			name = path.Join(snapshotFolder, name)
		}
		file, present := m.Files[name]
		if total += file.Bytes(); !present || file.Index || file.Size > 2<<40 || total > maxPulled {
			return r, nil, fmt.Errorf("it lacks %s, or holds over %d GiB", name, maxPulled>>30)
		}
	}
	// What it claims about its content must not pass for anything that was built here.
	r.ID, r.ImageID = store.SumOf(pick(m, "", readOnly)), ""
	return r, taken, nil
}

func pick(m store.Manifest, folder string, names []string) cache.Index {
	index := cache.Index{}
	for _, name := range names {
		index[name] = m.Files[path.Join(folder, name)]
	}
	return index
}
