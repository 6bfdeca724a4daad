package recipe

import (
	"cmp"
	"fmt"
	"path"
	"slices"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
)

// MaxMounts limits the mounts of one step.
const MaxMounts = 64

// MountKind is the type of a RUN --mount.
type MountKind = instructions.MountType

// The kinds of mount.
const (
	BindMount   = instructions.MountTypeBind
	CacheMount  = instructions.MountTypeCache
	TmpfsMount  = instructions.MountTypeTmpfs
	SecretMount = instructions.MountTypeSecret
	SSHMount    = instructions.MountTypeSSH
)

// DefaultSSHKeys is the ID of the SSH keys that are used where a Dockerfile names none.
const DefaultSSHKeys = "default"

// Mount is something that exists only while one step runs. Nothing in it becomes part of the step's layer.
// Like an action, it is part of the step's cache key. So it holds a secret's ID, and never its value.
type Mount struct {
	Kind MountKind
	// Target is where the mount appears. It is empty for a secret that is only a variable.
	Target   string
	ReadOnly bool

	// ID names a cache, a secret or a set of SSH keys.
	ID string
	// Required makes the step fail if the request lacks the secret or the keys.
	Required bool
	// Variable is the environment variable that gets the secret, if any.
	Variable string
	// Locked makes the step wait while another step has the cache locked.
	Locked bool
	// Size limits a tmpfs, in bytes.
	Size int64
	// Mode, UID and GID are those of a secret's file, an SSH agent's socket, or a new cache's folder.
	Mode, UID, GID uint32

	// A bind mount's content, or a new cache's, is Path in the stage From, or else Files. The top entry of Files is protocol.StagedName.
	From  *Stage `json:"-"`
	Path  string
	Files Source
}

// mounts plans the --mount flags of a RUN instruction.
func (s *stageScope) mounts(step *Step, c *instructions.RunCommand) (mounts []Mount, _ error) {
	if len(instructions.GetMounts(c)) > MaxMounts {
		return nil, step.invalid(fmt.Sprintf("it has over %d mounts", MaxMounts), "Mount a folder in place of its files.")
	}
	sockets := 0
	for _, given := range instructions.GetMounts(c) {
		m := Mount{Kind: given.Type, Target: given.Target, ReadOnly: given.ReadOnly, Required: given.Required, Size: given.SizeLimit}
		var err error
		switch given.Type {
		case BindMount:
			err = s.setContent(step, &m, given)
		case CacheMount:
			m.ID, m.Locked = s.cacheNamespace+"/"+cmp.Or(given.CacheID, path.Clean(given.Target)), given.CacheSharing == instructions.MountSharingLocked
			m.setOwnerAndMode(given, 0o755)
			if given.From != "" {
				err = s.setContent(step, &m, given)
			}
		case SecretMount:
			m.describeSecret(given)
		case SSHMount:
			m.ID, m.Target = cmp.Or(given.CacheID, DefaultSSHKeys), cmp.Or(given.Target, fmt.Sprint("/run/buildkit/ssh_agent.", sockets))
			m.setOwnerAndMode(given, 0o600)
			sockets++
		}
		if err != nil {
			return nil, err
		}
		if m.Target != "" || m.Variable == "" {
			if m.Target = path.Clean(s.resolve(m.Target)); m.Target == "/" {
				return nil, step.invalid("a mount's target is /", "Give another folder as target=.")
			}
		}
		mounts = append(mounts, m)
	}
	return mounts, nil
}

func (m *Mount) describeSecret(given *instructions.Mount) {
	m.ID, m.ReadOnly = cmp.Or(given.Source, given.CacheID, path.Base(given.Target)), true
	m.setOwnerAndMode(given, 0o400)
	if given.Env != nil {
		m.Variable = cmp.Or(*given.Env, m.ID)
	} else if m.Target == "" {
		m.Target = "/run/secrets/" + path.Base(m.ID)
	}
}

func (m *Mount) setOwnerAndMode(given *instructions.Mount, defaultMode uint64) {
	m.Mode, m.UID, m.GID = uint32(*cmp.Or(given.Mode, &defaultMode))&0o7777, uint32(*cmp.Or(given.UID, new(uint64))), uint32(*cmp.Or(given.GID, new(uint64)))
}

// setContent finds the file or folder that a mount's from and source options name.
func (s *stageScope) setContent(step *Step, m *Mount, given *instructions.Mount) error {
	stage, files, err := s.origin(step, given.From)
	source := path.Join("/", given.Source)
	if err != nil || stage != nil {
		m.From, m.Path = stage, source
		return err
	}
	found, err := follow(files, source)
	if err != nil {
		return fmt.Errorf("%.200q %w", given.Source, err)
	}
	top := filetree.Entry{Type: filetree.Folder, Mode: 0o755}
	if entry := files.Find(found); entry != nil {
		top = *entry
	}
	m.Files.Files = slices.Insert(contentsOf(files, found), 0, top)
	m.Files.Files[0].Path = ""
	for i := range m.Files.Files {
		m.Files.Files[i].Path = path.Join(protocol.StagedName, m.Files.Files[i].Path)
	}
	return nil
}
