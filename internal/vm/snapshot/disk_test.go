package snapshot

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/qcow2"
)

const diskSize = 1 << 20

var shapeWithVolume = vmm.Shape{CPUs: 1, MemoryMiB: 1, DiskMiB: 1, Overlays: 1, VolumesMiB: [vmm.MaxVolumes]int{1}}

// In these tests, a disk or a layer is described by one letter for each of its first clusters. A space is a cluster that a layer lacks.

func rawDisk(letters string) (content []byte) {
	for _, letter := range []byte(letters) {
		content = append(content, bytes.Repeat([]byte{letter}, qcow2.ClusterSize)...)
	}
	return content
}

func qcow2Layer(t *testing.T, letters string) []byte {
	file, err := os.Create(filepath.Join(t.TempDir(), "layer"))
	require.NoError(t, err)
	defer file.Close()
	require.NoError(t, qcow2.Format(file, diskSize))
	content, err := os.ReadFile(file.Name())
	require.NoError(t, err)
	l2Table := len(content)
	binary.BigEndian.PutUint64(content[binary.BigEndian.Uint64(content[40:]):], uint64(l2Table))
	content = append(content, make([]byte, qcow2.ClusterSize)...)
	for i, letter := range letters {
		if letter != ' ' {
			binary.BigEndian.PutUint64(content[l2Table+8*i:], uint64(len(content)))
			content = append(content, rawDisk(string(letter))...)
		}
	}
	return content
}

func machineFolder(t *testing.T, files map[string][]byte) string {
	dir := t.TempDir()
	files["root.ext4"], files["overlay1.ext4"] = nil, nil
	for name, content := range files {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}

func TestTheDisksOfAStoppedMachineAreReadInEveryLayout(t *testing.T) {
	base, volume := rawDisk("aaaa"), rawDisk("vvvv")
	newest := qcow2Layer(t, "  dd")
	for name, test := range map[string]struct {
		files           map[string][]byte
		scratch, volume string
	}{
		"raw files, with cuts": {map[string][]byte{
			"scratch": base, "scratch.cut": rawDisk("xxxx"), "scratch.cut.new": nil, "volume1": volume, "volume1.cut": nil,
		}, "aaaa", "vvvv"},
		"a booted chain": {map[string][]byte{"scratch.1": base, "volume1.1": volume}, "aaaa", "vvvv"},
		"a restored chain": {map[string][]byte{
			"scratch.1": base, "scratch.2": qcow2Layer(t, " bb "), "scratch.100": newest, "volume1.1": volume, "volume1.100": qcow2Layer(t, "w"),
		}, "abdd", "wvvv"},
		"half-made layers": {map[string][]byte{
			"scratch.1": base, "scratch.100": newest, "scratch.101": newest[:100], "volume1.1": volume, "volume1.2": make([]byte, qcow2.EmptySize(diskSize)),
		}, "aadd", "vvvv"},
		"a shortening that is half done": {map[string][]byte{
			"scratch.1": base, "scratch.2": qcow2Layer(t, "bb"), "scratch.100": qcow2Layer(t, " cc"), "scratch.101": qcow2Layer(t, "b  d"), "volume1.1": volume,
		}, "bccd", "vvvv"},
		"old layers that are half removed": {map[string][]byte{
			"scratch.1": base, "scratch.2": qcow2Layer(t, "bb"), "scratch.101": qcow2Layer(t, "bccd"), "volume1.1": volume,
		}, "bccd", "vvvv"},
		"layers that a power cut has cut short": {map[string][]byte{
			"scratch.1": base, "scratch.100": newest[:len(newest)-qcow2.ClusterSize], "volume1.1": volume, "volume1.100": newest[:qcow2.EmptySize(diskSize)+8],
		}, "aada", "vvvv"},
	} {
		s, err := FromMachineFolder(machineFolder(t, test.files), shapeWithVolume, t.TempDir())
		require.NoError(t, err, name)
		require.FileExists(t, s.Path("overlay1.ext4"))
		for disk, letters := range []string{test.scratch, test.volume} {
			path := filepath.Join(t.TempDir(), "raw")
			require.NoError(t, s.WriteDisk(disk, path), name)
			content, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Len(t, content, diskSize)
			require.True(t, bytes.HasPrefix(content, rawDisk(letters)), "%s: disk %d", name, disk)
		}
	}
}

func TestAStoppedMachineThatLacksADiskIsRefused(t *testing.T) {
	dir := machineFolder(t, map[string][]byte{"scratch.1": nil, "volume1.100": qcow2Layer(t, "a")})
	_, err := FromMachineFolder(dir, shapeWithVolume, t.TempDir())
	require.ErrorIs(t, err, os.ErrNotExist)
	require.ErrorContains(t, err, "volume1")
}

func TestAStoredLayerThatIsCutShortIsRefused(t *testing.T) {
	layer := qcow2Layer(t, "b")
	dir := machineFolder(t, map[string][]byte{"scratch.1": rawDisk("a"), "scratch.2": layer[:len(layer)-1]})
	s := Snapshot{State: vmm.State{Place: vmm.Place{Dir: dir}, Shape: shapeWithVolume, Layers: []vmm.Layer{1, 2}}}
	require.ErrorContains(t, s.WriteDisk(0, filepath.Join(dir, "raw")), "scratch.2")
}
