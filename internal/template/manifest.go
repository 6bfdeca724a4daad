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

// snapshotFolder is the folder of a template's manifest that holds the files of the template's snapshot.
const snapshotFolder = "snapshot"

// maxPulled limits the total bytes of a template that is pulled or imported.
const maxPulled = 512 << 30

// templateMeta is the metadata of a template's manifest: the template's record, and the description of its snapshot.
type templateMeta struct {
	Template json.RawMessage `json:"template"`
	Snapshot json.RawMessage `json:"snapshot"`
}

// manifest describes t and one of its snapshots for a transfer. It leaves out what only applies to this node, such as the org.
func (t *template) manifest(snap *snapshot.Snapshot) (m store.Manifest, _ error) {
	disks, err := cache.ReadIndex(t.dir)
	if err != nil {
		return m, err
	}
	own, err := cache.ReadIndex(snap.Dir)
	if err != nil {
		return m, err
	}
	m.Files = map[string]store.File{}
	maps.Copy(m.Files, disks)
	for name, file := range own {
		m.Files[path.Join(snapshotFolder, name)] = file
	}
	described := t.record
	described.Name, _, _ = strings.Cut(t.Name, api.OrgSeparator)
	described.Origin, described.BuildID, described.Spec.Context, described.Spec.NamedContexts = "", "", "", nil
	var meta templateMeta
	meta.Template, _ = json.Marshal(described)
	meta.Snapshot, _ = json.Marshal(snap)
	m.Meta, _ = json.Marshal(meta)
	return m, nil
}

// parseManifest reads the record and the snapshot from a template's manifest. The manifest is untrusted, so everything is checked.
func parseManifest(m store.Manifest) (r record, snap *snapshot.Snapshot, _ error) {
	var meta templateMeta
	snap = &snapshot.Snapshot{}
	if err := json.Unmarshal(m.Meta, &meta); err != nil {
		return r, nil, err
	}
	if err := jsonfile.Decode(meta.Template, recordVersion, &r); err != nil {
		return r, nil, err
	}
	if err := jsonfile.Decode(meta.Snapshot, snapshot.Version, snap); err != nil {
		return r, nil, err
	}
	if err := cmp.Or(snap.Check(), checkSpec(r.Spec), recipe.CheckVolumes(r.Defaults.Volumes)); err != nil {
		return r, nil, err
	} else if r.Overlays != snap.Shape.Overlays || len(r.Defaults.Interpreter) == 0 || len(snap.MemoryFiles()) > 1 || len(snap.Encrypted) > 0 {
		return r, nil, errors.New("the template's record does not match its snapshot")
	}
	if len(m.Files) != len(snap.Files()) {
		return r, nil, errors.New("the files in the template's manifest are not the files of its snapshot")
	}
	total, imageFiles := int64(0), snap.Shape.ImageFiles()
	for _, name := range snap.Files() {
		if !slices.Contains(imageFiles, name) {
			name = path.Join(snapshotFolder, name)
		}
		file, present := m.Files[name]
		total += file.Bytes()
		if !present || file.Index || file.Size > 2<<40 || total > maxPulled {
			return r, nil, fmt.Errorf("the template lacks %s, or holds over %d GiB", name, maxPulled>>30)
		}
	}
	// The record's IDs are only claims. Replace them, so that this template cannot pass for one that was built here.
	r.ID, r.ImageID = store.SumOf(selectFiles(m, "", imageFiles)), ""
	return r, snap, nil
}

// selectFiles returns the manifest's entries for the named files in one of its folders.
func selectFiles(m store.Manifest, folder string, names []string) cache.Index {
	index := cache.Index{}
	for _, name := range names {
		index[name] = m.Files[path.Join(folder, name)]
	}
	return index
}
