package recipe

import (
	"cmp"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
)

const defaultVolumeSize = "1Gi"

// mergeVolumes adds own volumes to inherited ones, and fills in their defaults.
// An own volume replaces an inherited volume with the same name or mount path.
func mergeVolumes(inherited, own []api.Volume) ([]api.Volume, error) {
	var added []api.Volume
	for _, v := range own {
		v.MountPath, v.ForkPolicy = path.Clean(cmp.Or(v.MountPath, "/"+v.Name)), cmp.Or(v.ForkPolicy, api.ForkSnapshot)
		if v.ForkPolicy != api.ForkShare {
			v.Size = cmp.Or(v.Size, defaultVolumeSize)
		}
		inherited = slices.DeleteFunc(inherited, func(old api.Volume) bool { return old.Name == v.Name || old.MountPath == v.MountPath })
		added = append(added, v)
	}
	all := append(inherited, added...) //nolint:gocritic // the caller owns inherited, and replaces it with the result
	return all, CheckVolumes(all)
}

// CheckVolumes refuses volumes that could not be mounted together.
func CheckVolumes(volumes []api.Volume) error {
	if len(volumes) > api.MaxVolumes {
		return api.Invalid("volumes", fmt.Sprintf("there are over %d", api.MaxVolumes), "Put several folders in one volume.")
	}
	for i, v := range volumes {
		refuse := func(cause, remedy string) error {
			return api.Invalid(fmt.Sprintf("volume %.70q", v.Name), cause, remedy)
		}
		size, badSize := v.Size.MiB()
		switch {
		case api.CheckName(v.Name) != nil:
			return api.CheckName(v.Name)
		case !slices.Contains([]api.ForkPolicy{api.ForkSnapshot, api.ForkClone, api.ForkFresh, api.ForkShare}, v.ForkPolicy):
			return refuse(fmt.Sprintf("there is no fork policy %.40q", v.ForkPolicy), "Use Snapshot, Clone, Fresh or Share.")
		case (v.Size != "" || v.ForkPolicy != api.ForkShare) && (badSize != nil || size < 16 || size > 1<<20):
			return refuse(fmt.Sprintf("its size is %.40q", v.Size), `Give an amount from "16Mi" to "1Ti".`)
		case !path.IsAbs(v.MountPath) || strings.ContainsAny(v.MountPath, "\x00*?[\\") || slices.Contains([]string{"/", "/etc"}, v.MountPath) ||
			slices.ContainsFunc([]string{"/proc", "/sys", "/dev"}, func(system string) bool { return filetree.Within(v.MountPath, system) }):
			return refuse(fmt.Sprintf("it cannot be mounted at %.200q", v.MountPath), "Give an absolute path without wildcards, other than / and /etc, and outside /proc, /sys and /dev.")
		case slices.ContainsFunc(volumes[:i], func(o api.Volume) bool {
			return o.Name == v.Name || filetree.Within(o.MountPath, v.MountPath) || filetree.Within(v.MountPath, o.MountPath)
		}):
			return refuse("another volume has the same name, or one of the two is mounted inside the other", "Give each volume a name and a folder of its own.")
		}
	}
	return nil
}

var notInName = regexp.MustCompile(`[^a-z0-9]+`)

// addVolumes applies a VOLUME instruction. Each folder becomes a volume as large as a sandbox's default disk.
func (s *stageScope) addVolumes(paths []string) (_ Action, err error) {
	made := Mkdir{User: s.User}
	for _, dir := range paths {
		dir = path.Clean(s.resolve(dir))
		name := strings.Trim(fmt.Sprintf("%.60s", notInName.ReplaceAllString(strings.ToLower(dir), "-")), "-")
		if s.Volumes, err = mergeVolumes(s.Volumes, []api.Volume{{Name: name, MountPath: dir, Size: "8Gi"}}); err != nil {
			return nil, err
		}
		made.Paths = append(made.Paths, dir)
	}
	return made, nil
}
