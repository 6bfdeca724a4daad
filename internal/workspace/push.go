package workspace

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/util/pipe"
)

const pushTimeout = 15 * time.Minute

// Push commits a revision's files to a git branch, and notes the outcome on the revision. With no target, it repeats the push that failed.
// The error is not that of the push itself.
func (s *Store) Push(ctx context.Context, name, rev, sandbox string, target *Target) (api.GitPush, error) {
	o, err := s.open(name, rev)
	if target = cmp.Or(target, o.Retry); err != nil {
		return api.GitPush{}, err
	} else if target == nil {
		return api.GitPush{}, api.NewError(api.CodeConflict, "there is no push to repeat", "none of this revision has failed", "Give a git remote.")
	}
	workspace, _, _ := strings.Cut(name, api.OrgSeparator)
	claim, _ := strings.CutPrefix(o.Lineage, "fromClaim:")
	if sandbox == "" && claim != o.Lineage {
		sandbox = claim
	}
	to := *target
	to.Branch = strings.NewReplacer("{sandbox}", cmp.Or(sandbox, o.ID), "{workspace}", workspace, "{revision}", o.ID).Replace(to.Branch)
	pushed := api.GitPush{Remote: to.Remote, Branch: to.Branch}
	note := func(outcome api.GitPush, retry *Target) error {
		_, err := s.change(context.WithoutCancel(ctx), name, func(r *record) error {
			if at := slices.IndexFunc(r.Revisions, func(rev revision) bool { return rev.ID == o.ID }); at >= 0 {
				r.Revisions[at].Push, r.Revisions[at].Retry = &outcome, retry
			}
			return nil
		})
		return err
	}
	failed := func(cause string) api.GitPush {
		failure := pushed
		failure.Error = api.NewError(api.CodePushFailed, fmt.Sprintf("cannot push %s to %s", to.Branch, to.Remote), cause,
			fmt.Sprintf("The revision is safe. To try again, run `mitos ws push %s %s`.", workspace, o.ID))
		return failure
	}
	// First, so that it can be repeated after a crash too.
	if err := note(failed("it has not finished"), &to); err != nil {
		return pushed, err
	}
	commit, err := s.push(ctx, o, to)
	if err != nil {
		pushed = failed(api.AsError(err).Cause)
		return pushed, note(pushed, &to)
	}
	pushed.Commit = commit
	return pushed, note(pushed, nil)
}

func (s *Store) push(ctx context.Context, o opened, to Target) (commit string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, pushTimeout)
	defer cancel()
	site, err := s.Scopes.Passing(ctx, "a push to git")
	if err != nil {
		return "", err
	}
	defer site.Release()
	work, err := site.Stage("git-")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	g := &git{ctx: ctx, dir: filepath.Join(work, "files")}
	if err := s.checkOut(ctx, o, g.dir); err != nil {
		return "", err
	} else if err := s.configure(g, work, to); err != nil {
		return "", err
	} else if err := g.create(work); err != nil {
		return "", err
	}
	branch, parent := "refs/heads/"+to.Branch, ""
	base := "HEAD"
	if to.Base != "" {
		base = "refs/heads/" + to.Base
	}
	there := strings.Fields(g.run("ls-remote", "--", to.Remote, branch, base))
	for _, candidate := range []string{branch, base} {
		if parent == "" && slices.Contains(there, candidate) {
			g.run("fetch", "-q", "--depth=1", "--no-tags", "--", to.Remote, candidate)
			parent = g.run("rev-parse", "FETCH_HEAD")
		}
	}
	if parent == "" && to.Base != "" && g.err == nil {
		return "", fmt.Errorf("the remote has no branch %s", to.Base)
	}
	arguments := []string{"commit-tree", "--no-gpg-sign", "-m", cmp.Or(strings.ReplaceAll(o.Message, "\x00", ""), "Revision "+o.ID), "-m", "Mitos-Revision: " + o.ID}
	if parent != "" {
		// What the remote tracks stays tracked, whatever .gitignore says.
		g.run("read-tree", parent)
		arguments = append(arguments, "-p", parent)
	}
	g.run("add", "--all")
	tree := g.run("write-tree")
	if slices.Contains(there, branch) && tree == g.run("rev-parse", parent+"^{tree}") {
		return parent, g.err
	}
	commit = g.run(append(arguments, tree)...)
	g.run("push", "-q", "--no-verify", "--", to.Remote, commit+":"+branch)
	return commit, g.err
}

// checkOut leaves out every .git, in which a guest could have put commands for the host's git to run.
func (s *Store) checkOut(ctx context.Context, o opened, dir string) error {
	tree, err := o.tree(ctx)
	if err = cmp.Or(err, os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	tree = slices.DeleteFunc(tree, func(e filetree.Entry) bool {
		return slices.Contains(strings.Split(strings.ToLower(e.Path), "/"), ".git")
	})
	for i, entry := range tree {
		if tree[i].Mode |= 0o600; entry.Type == filetree.Folder {
			tree[i].Mode = 0o700
		}
	}
	return pipe.Run(func(w io.Writer) error { return tree.WriteTar(ctx, o.chunks, w) }, func(r io.Reader) error { return filetree.Extract(r, dir) })
}
