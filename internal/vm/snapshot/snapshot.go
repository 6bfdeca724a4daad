// Package snapshot is the stored form of a VM: a folder of files that never change, and a manifest.
// Templates, fork points, checkpoints and paused sandboxes are all snapshots. docs/formats.md describes the format.
package snapshot

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/jsonfile"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

// Version is the format that this release writes. It reads every earlier format.
const Version = 2

const manifestFile = "manifest.json"

// These limits are far above what any VM has. They keep a manifest from another node from causing a huge allocation.
const (
	maxFiles = 1000
	maxMiB   = 1 << 24
)

// Snapshot is a machine's memory, devices and disks at one instant.
type Snapshot struct {
	Version   int          `json:"version"`
	CreatedAt time.Time    `json:"created_at"`
	Platform  vmm.Platform `json:"platform"`
	Guest     Guest        `json:"guest"`
	// Encrypted lists the files that are stored only in encrypted form.
	Encrypted []string `json:"encrypted,omitempty"`
	vmm.State

	// unflushed says that the disks come from a VM that has stopped, so a power cut may have cut their layers short.
	unflushed bool
}

// Guest is the software that a snapshot's memory holds, whatever the host has installed since.
type Guest struct {
	// Kernel and Agent identify builds.
	Kernel string `json:"kernel"`
	Agent  string `json:"agent"`
	// Protocol is the version that the agent speaks.
	Protocol int `json:"protocol"`
}

// Seal completes a captured state by writing its manifest.
func Seal(state vmm.State, platform vmm.Platform, guest Guest) (*Snapshot, error) {
	s := &Snapshot{Version: Version, CreatedAt: time.Now().UTC(), Platform: platform, Guest: guest, State: state}
	return s, s.WriteManifest()
}

// WriteManifest turns the folder into a snapshot. All other files must be there already.
func (s *Snapshot) WriteManifest() error { return jsonfile.Write(s.Path(manifestFile), s) }

// Open reads the snapshot in dir, and checks that its files are there.
func Open(dir string) (*Snapshot, error) {
	s := &Snapshot{State: vmm.State{Place: vmm.Place{Dir: dir}}}
	if err := jsonfile.Read(filepath.Join(dir, manifestFile), Version, s); err != nil {
		return nil, err
	}
	if err := s.Check(); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	var err error
	for _, file := range s.Files() {
		_, missing := os.Stat(s.Path(file))
		err = errors.Join(err, missing)
	}
	return s, err
}

// Check refuses a manifest whose sizes, names or disks make no sense.
func (s *Snapshot) Check() error {
	sizes := append([]int{s.Shape.MemoryMiB, s.Shape.DiskMiB}, s.Shape.VolumesMiB[:]...)
	outside := func(e sparse.Extent) bool {
		return min(e.Offset, e.Length) < 0 || e.Offset > s.Shape.MemoryBytes()-e.Length
	}
	switch {
	case slices.Min(sizes) < 0 || slices.Max(sizes) > maxMiB || slices.ContainsFunc(s.Upper, outside):
		return errors.New("impossible sizes")
	case max(len(s.Layers), len(s.MemoryLayers), len(s.Encrypted)) > maxFiles:
		return fmt.Errorf("it has over %d files", maxFiles)
	case !risesFromOne(s.MemoryLayers):
		return fmt.Errorf("impossible layers of memory: %v", s.MemoryLayers)
	case slices.ContainsFunc(s.Encrypted, func(name string) bool { return !filepath.IsLocal(name) || name != filepath.Base(name) }):
		return errors.New("an encrypted file lies outside its folder")
	}
	disks, listed := len(s.Shape.DiskSizes()), 0
	for disk := range disks {
		if layers := s.LayersOf(disk); len(layers) > 0 && layers[0].IsFirst() {
			listed += len(layers)
		} else {
			listed = -len(s.Layers)
		}
	}
	if listed < disks || listed != len(s.Layers) || !slices.IsSorted(s.Layers) || uint(s.Shape.Overlays) > vmm.MaxOverlays {
		return fmt.Errorf("impossible disks: %d overlays, and the layers %v", s.Shape.Overlays, s.Layers)
	}
	return nil
}

func risesFromOne(numbers []int) bool {
	last := 0
	for _, number := range numbers {
		if number <= last || number > math.MaxInt32 {
			return false
		}
		last = number
	}
	return true
}

// Discard removes the manifest, so that the snapshot no longer opens. A caller that has opened it can still read its files.
func (s *Snapshot) Discard() error { return os.RemoveAll(s.Path(manifestFile)) }

// Files lists what the manifest refers to.
func (s *Snapshot) Files() []string { return append(s.OwnFiles(), s.Shape.ImageFiles()...) }

// OwnFiles is Files without the root and its overlays, which belong to a template.
func (s *Snapshot) OwnFiles() []string {
	files := append([]string{vmm.DevicesFile}, s.MemoryFiles()...)
	for _, layer := range s.Layers {
		files = append(files, layer.File())
	}
	for i, file := range files {
		if slices.Contains(s.Encrypted, file) {
			files[i] += encryptedSuffix
		}
	}
	if s.Shape.Modules {
		files = append(files, vmm.ModulesFile)
	}
	return files
}

// LinkInto makes the empty folder dir a second snapshot that shares all files with s, and stays whole when s is removed.
func (s *Snapshot) LinkInto(dir string) (*Snapshot, error) {
	twin := *s
	twin.Dir = dir
	return &twin, vmm.Link(s.Dir, dir, append(s.Files(), manifestFile)...)
}

// ResumeRemedy is the remedy for a snapshot whose memory cannot resume.
const ResumeRemedy = "Use the VMM and CPU that took it. A paused sandbox or a checkpoint also boots from its disks, with all its files " +
	"and no processes, if you set discard_memory (--discard-memory)."

// CheckResumable refuses a snapshot whose memory would not run correctly here.
func (s *Snapshot) CheckResumable(here vmm.Platform) error {
	var cause string
	switch there := s.Platform; {
	case there.VMM != here.VMM || there.Format != here.Format:
		cause = fmt.Sprintf("it was taken by %s %s, and this host runs %s %s", there.VMM, there.Format, here.VMM, here.Format)
	case there.HostKernel != here.HostKernel || there.Hardware != here.Hardware:
		cause = fmt.Sprintf("it was taken %s, and here guests run %s", describeKVM(there), describeKVM(here))
	case there != here:
		cause = fmt.Sprintf("it was taken on the CPU %q, and this host offers %q", there.CPU, here.CPU)
	default:
		return nil
	}
	return api.NewError(api.CodeIncompatibleSnapshot, "the snapshot's memory cannot resume here", cause, ResumeRemedy)
}

func describeKVM(p vmm.Platform) string {
	if p.Hardware {
		return "on the KVM of Linux " + p.HostKernel
	}
	return "under emulation"
}
