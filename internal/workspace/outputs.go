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

// Outputs is what shapes a commit, in a form that may be stored.
type Outputs struct {
	// Paths are relative, and none lies within another. With none, the commit takes all.
	Paths []string `json:"paths,omitempty"`
	Diff  bool     `json:"diff,omitempty"`
	Git   *Target  `json:"git,omitempty"`
}

// Over takes from standing each kind of output that o lacks.
func (o Outputs) Over(standing Outputs) Outputs {
	if len(o.Paths) == 0 {
		o.Paths = standing.Paths
	}
	o.Diff, o.Git = o.Diff || standing.Diff, cmp.Or(o.Git, standing.Git)
	return o
}

// Target is where a push goes.
type Target struct {
	Remote string `json:"remote"`
	Branch string `json:"branch"`
	Base   string `json:"base,omitempty"`
	// Login is USER:PASSWORD, encrypted.
	Login []byte `json:"login,omitempty"`
	// Tenant keeps it from the daemon's own git settings, and PublicOnly from the host and private ranges.
	Tenant     bool `json:"tenant,omitempty"`
	PublicOnly bool `json:"public_only,omitempty"`
}

// Pusher is who asks for a push, as far as that bounds where it may go.
type Pusher struct{ Tenant, PublicOnly bool }

// ReadOutputs checks those of a request.
func (s *Store) ReadOutputs(given []api.Output, by Pusher) (outputs Outputs, err error) {
	const remedy = `Give paths within /workspace, {"diff": true}, and at most one {"git": {"remote": "…"}}.`
	if len(given) > maxOutputs {
		return outputs, api.Invalid("outputs", fmt.Sprintf("there are over %d", maxOutputs), remedy)
	}
	for _, output := range given {
		if output == (api.Output{}) || output.Git != nil && outputs.Git != nil {
			return outputs, api.Invalid("outputs", "one is empty, or there are two remotes", remedy)
		}
		if outputs.Diff = outputs.Diff || output.Diff; output.Git != nil {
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

// ReadTarget moves a password out of the remote's URL.
func (s *Store) ReadTarget(given api.GitOutput, by Pusher) (*Target, error) {
	t := &Target{Remote: strings.TrimSpace(given.Remote), Branch: cmp.Or(given.Branch, "mitos/{sandbox}"), Base: given.Base, Tenant: by.Tenant, PublicOnly: by.PublicOnly}
	for _, branch := range []string{placeholder.ReplaceAllString(t.Branch, "x"), cmp.Or(t.Base, "x")} {
		if !branchName.MatchString(branch) || strings.HasSuffix(branch, ".lock") || len(branch) > 200 {
			return nil, api.Invalid("branch", fmt.Sprintf("%.80q is no name of one", branch), "Give one such as attempts/{sandbox}. It may also hold {workspace} and {revision}.")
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
		return nil, api.Invalid("git remote", "it is no HTTP URL", "Give one such as https://git.example/team/repo.git. The operator may also give an SSH remote or an absolute path, without a password.")
	}
	if given.Username+given.Password == "" {
		return t, nil
	}
	var sealed bytes.Buffer
	w, err := s.Key.Encrypt(&sealed)
	if err != nil {
		return nil, err
	}
	// Hosts that take a token as the password want any user name but none.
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

// ForFork returns the outputs of a sandbox's forks, each of which has a branch of its own.
func (o Outputs) ForFork() Outputs {
	if o.Git != nil && !strings.Contains(o.Git.Branch, "{sandbox}") && !strings.Contains(o.Git.Branch, "{revision}") {
		own := *o.Git
		own.Branch += "-{sandbox}"
		o.Git = &own
	}
	return o
}
