package template

import (
	"archive/tar"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/pipe"
)

// stepMounts is the state of one step's mounts, from before the step until after it.
type stepMounts struct {
	*worker
	step *recipe.Step
	// env holds the variables that the mounts add.
	env     []string
	mounts  []protocol.StepMount
	discard []protocol.Staged
	// caches holds the caches that the step may write to.
	caches   []cacheMount
	releases []func()
}

// withMounts calls run with a step's mounts in place, and with the variables that they set.
// The step's caches are saved even if run fails, since a failed download often leaves most of its files.
func (w *worker) withMounts(step *recipe.Step, mounts []recipe.Mount, run func(env []string) error) error {
	if len(mounts) == 0 {
		return run(nil)
	}
	s := &stepMounts{worker: w, step: step}
	defer func() {
		for _, release := range slices.Backward(s.releases) {
			release()
		}
	}()
	if err := s.setUp(mounts); err != nil {
		return w.explain(step, err)
	}
	failure := run(s.env)
	if err := s.takeDown(); failure == nil {
		return w.explain(step, err)
	}
	return failure
}

func (s *stepMounts) setUp(mounts []recipe.Mount) (err error) {
	if err := s.lockCaches(mounts); err != nil {
		return err
	}
	for number, m := range mounts {
		staged := protocol.Staged{Name: fmt.Sprint("mount-", number), InMemory: m.Kind == recipe.SecretMount || m.Kind == recipe.SSHMount}
		present := true
		switch m.Kind {
		case recipe.BindMount:
			err = s.stage(staged, s.contentOf(m))
		case recipe.CacheMount:
			staged, err = s.restoreCache(m)
		case recipe.SecretMount:
			present, err = s.stageSecret(staged, m)
		case recipe.SSHMount:
			present, err = s.stageSSHAgent(staged, m)
		case recipe.TmpfsMount:
			staged = protocol.Staged{}
		}
		if err != nil {
			return err
		} else if !present {
			continue
		}
		s.mounts = append(s.mounts, protocol.StepMount{Staged: staged, Target: m.Target, ReadOnly: m.ReadOnly, Size: m.Size})
		if m.Kind != recipe.CacheMount && m.Kind != recipe.TmpfsMount {
			s.discard = append(s.discard, staged)
		}
	}
	return s.machine.MountStep(s.ctx, protocol.MountStep{Mounts: s.mounts})
}

func (s *stepMounts) takeDown() error {
	if err := s.machine.UnmountStep(s.ctx, protocol.UnmountStep{Discard: s.discard}); err != nil {
		return err
	}
	for _, cache := range s.caches {
		if err := s.saveCache(cache); err != nil {
			return err
		}
	}
	return nil
}

func (s *stepMounts) stage(staged protocol.Staged, write archiveWriter) error {
	return pipe.Run(write, func(archive io.Reader) error { return s.machine.Stage(s.ctx, staged, archive) })
}

// contentOf reads the file or folder that a mount's from and source options name.
func (s *stepMounts) contentOf(m recipe.Mount) archiveWriter {
	if m.From != nil {
		return s.fromStage(m.From, protocol.Pack{Patterns: []string{m.Path}, As: protocol.StagedName})
	}
	return s.fromSources(m.Files)
}

// oneEntry returns an archive of one file or folder to stage, with a mount's owner and mode.
func oneEntry(m recipe.Mount, kind byte, content []byte) archiveWriter {
	return func(w io.Writer) error {
		archive := tar.NewWriter(w)
		header := &tar.Header{Typeflag: kind, Name: protocol.StagedName, Size: int64(len(content)), Mode: int64(m.Mode), Uid: int(m.UID), Gid: int(m.GID), ModTime: time.Now()}
		if err := archive.WriteHeader(header); err != nil {
			return err
		}
		if _, err := archive.Write(content); err != nil {
			return err
		}
		return archive.Close()
	}
}

// stageSecret puts a secret into the guest's memory, and reports whether there is a file to mount.
// As in BuildKit, an optional secret that was not given has no file, and an empty variable.
func (s *stepMounts) stageSecret(staged protocol.Staged, m recipe.Mount) (hasFile bool, _ error) {
	value, given := s.request.Secrets[m.ID]
	switch {
	case !given && m.Required:
		return false, missingSecret(s.step, "the secret", m.ID, "--secret id="+m.ID+",src=FILE")
	case m.Variable != "" && slices.Contains(value, 0):
		return false, s.step.Failure(fmt.Sprintf("the secret %.80q has a NUL byte, which a variable cannot hold", m.ID), "")
	case m.Variable != "":
		s.env = append(s.env, m.Variable+"="+string(value))
	}
	if !given || m.Target == "" {
		return false, nil
	}
	return true, s.stage(staged, oneEntry(m, tar.TypeReg, value))
}

// stageSSHAgent gives the guest the socket of an SSH agent, and reports whether the request has keys for it.
func (s *stepMounts) stageSSHAgent(staged protocol.Staged, m recipe.Mount) (hasSocket bool, _ error) {
	keys := s.sshKeys[m.ID]
	if keys == nil && m.Required {
		return false, missingSecret(s.step, "the SSH keys", m.ID, "--ssh "+m.ID+"=KEY_FILE")
	} else if keys == nil {
		return false, nil
	}
	stop, err := s.machine.Relay(s.ctx, protocol.Relay{Staged: staged, Mode: m.Mode, UID: m.UID, GID: m.GID}, keys.serve)
	if err != nil {
		return false, err
	}
	s.releases = append(s.releases, stop)
	const variable = "SSH_AUTH_SOCK="
	if !slices.ContainsFunc(s.env, func(set string) bool { return strings.HasPrefix(set, variable) }) {
		s.env = append(s.env, variable+m.Target)
	}
	return true, nil
}

// missingSecret describes a step that lacks a secret or SSH keys. flag is how the CLI would give them.
func missingSecret(step *recipe.Step, what, id, flag string) error {
	failure := step.Failure(fmt.Sprintf("it requires %s %.80q, which the build was not given", what, id), "")
	failure.Remediation = fmt.Sprintf("Build with `mitos template build %.200s`. A SandboxTemplate object cannot hold build secrets.", flag)
	return failure
}
