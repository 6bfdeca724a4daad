package workspace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
)

const maxOutputs = 256

// Outputs is a checked form of a request's outputs, which is safe to store.
type Outputs struct {
	// Paths limit the commit. They are relative, and none lies within another. With no paths, the commit takes everything.
	Paths []string `json:"paths,omitempty"`
	Diff  bool     `json:"diff,omitempty"`
	Git   *Target  `json:"git,omitempty"`
}

// Over returns o, with each kind of output that it lacks taken from defaults.
func (o Outputs) Over(defaults Outputs) Outputs {
	if len(o.Paths) == 0 {
		o.Paths = defaults.Paths
	}
	o.Diff, o.Git = o.Diff || defaults.Diff, cmp.Or(o.Git, defaults.Git)
	return o
}

// Target is where a push goes.
type Target struct {
	Remote string `json:"remote"`
	Branch string `json:"branch"`
	Base   string `json:"base,omitempty"`
	// Login is USER:PASSWORD, encrypted.
	Login []byte `json:"login,omitempty"`
	// Tenant stops the push from using the daemon's own git settings. PublicOnly stops it from reaching the host or a private address.
	Tenant     bool `json:"tenant,omitempty"`
	PublicOnly bool `json:"public_only,omitempty"`
}

// Pusher holds the limits of the caller who asks for a push. Its fields are as in Target.
type Pusher struct{ Tenant, PublicOnly bool }

// ReadOutputs checks a request's outputs.
func (s *Store) ReadOutputs(given []api.Output, by Pusher) (outputs Outputs, err error) {
	const remedy = `Give paths within /workspace, {"diff": true}, and at most one {"git": {"remote": "…"}}.`
	if len(given) > maxOutputs {
		return outputs, api.Invalid("outputs", fmt.Sprintf("there are over %d outputs", maxOutputs), remedy)
	}
	for _, output := range given {
		if output == (api.Output{}) || output.Git != nil && outputs.Git != nil {
			return outputs, api.Invalid("outputs", "an output is empty, or two outputs name a git remote", remedy)
		}
		outputs.Diff = outputs.Diff || output.Diff
		if output.Git != nil {
			if outputs.Git, err = s.ReadTarget(*output.Git, by); err != nil {
				return outputs, err
			}
		}
		if name := output.Path; name != "" {
			if filetree.Within(name, api.WorkspaceDir) {
				name = "." + name[len(api.WorkspaceDir):]
			}
			if name, err = filetree.CleanPath(name); err != nil {
				return outputs, api.Invalid("outputs", fmt.Sprintf("%.200q lies outside the workspace", output.Path), remedy)
			}
			outputs.Paths = append(outputs.Paths, name)
		}
	}
	all := slices.Compact(slices.Sorted(slices.Values(outputs.Paths)))
	outputs.Paths = slices.DeleteFunc(slices.Clone(all), func(name string) bool {
		return slices.ContainsFunc(all, func(other string) bool { return other != name && filetree.Within(name, other) })
	})
	return outputs, nil
}

var (
	placeholder = regexp.MustCompile(`\{(sandbox|workspace|revision)\}`)
	branchName  = regexp.MustCompile(`^\w[\w+@=-]*([./]\w[\w+@=-]*)*$`)
	sshRemote   = regexp.MustCompile(`^\w[\w.-]*@\w[\w.-]*:`)
)

// ReadTarget checks a git output. It takes any password out of the remote's URL, and encrypts the login.
func (s *Store) ReadTarget(given api.GitOutput, by Pusher) (*Target, error) {
	t := &Target{Remote: strings.TrimSpace(given.Remote), Branch: cmp.Or(given.Branch, "mitos/{sandbox}"), Base: given.Base, Tenant: by.Tenant, PublicOnly: by.PublicOnly}
	for _, branch := range []string{placeholder.ReplaceAllString(t.Branch, "x"), cmp.Or(t.Base, "x")} {
		if !branchName.MatchString(branch) || strings.HasSuffix(branch, ".lock") || len(branch) > 200 {
			return nil, api.Invalid("branch", fmt.Sprintf("%.80q is not a valid branch name", branch), "Give a name such as attempts/{sandbox}. It may also hold {workspace} and {revision}.")
		}
	}
	given.Password = strings.TrimSpace(given.Password)
	address, err := url.Parse(t.Remote)
	switch web := err == nil && address.Host != "" && (address.Scheme == "http" || address.Scheme == "https"); {
	case web && address.User != nil:
		password, _ := address.User.Password()
		given.Username, given.Password, address.User = cmp.Or(given.Username, address.User.Username()), cmp.Or(given.Password, password), nil
		t.Remote = address.String()
	case web:
	case t.Tenant || given.Username+given.Password != "" || !strings.HasPrefix(t.Remote, "/") && !sshRemote.MatchString(t.Remote) && !isPlainSSH(address):
		return nil, api.Invalid("git remote", "it is not an HTTP URL", "Give a URL such as https://git.example/team/repo.git. The operator may also give an SSH remote or an absolute path, without a password.")
	}
	if given.Username+given.Password == "" {
		return t, nil
	}
	var sealed bytes.Buffer
	w, err := s.Key.Encrypt(&sealed)
	if err != nil {
		return nil, err
	}
	// A git host that takes a token as the password accepts any user name, but not an empty one.
	_, err = io.WriteString(w, cmp.Or(given.Username, "git")+":"+given.Password)
	err = errors.Join(err, w.Close())
	t.Login = sealed.Bytes()
	return t, err
}

func isPlainSSH(address *url.URL) bool {
	if address == nil || address.Scheme != "ssh" {
		return false
	}
	_, hasPassword := address.User.Password()
	return !hasPassword
}

// ForFork returns the outputs for a sandbox's forks, changed so that each fork pushes to a branch of its own.
func (o Outputs) ForFork() Outputs {
	if o.Git != nil && !strings.Contains(o.Git.Branch, "{sandbox}") && !strings.Contains(o.Git.Branch, "{revision}") {
		own := *o.Git
		own.Branch += "-{sandbox}"
		o.Git = &own
	}
	return o
}
