package workspace

// A push is a three-way merge. "Ours" is the revision's files (stage.go), "theirs" is the tip of the remote branch, and the merge base
// is the files from which the revision's changes began (mergebase.go). So the commit holds only those changes (merge.go).

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/api"
)

const (
	pushTimeout = 15 * time.Minute
	// revisionTrailer begins the last line of each pushed commit's message. The revision's id follows, which is how a later push finds the commit.
	revisionTrailer = "Mitos-Revision: "
)

// refusal is a failure that repeating the push cannot mend, so it has its own remedy.
type refusal struct{ cause, remedy string }

func (r refusal) Error() string { return r.cause }

// Push commits a revision's changes to a git branch, and records the outcome on the revision. With a nil target, it repeats the push that failed.
// A failure of the push itself is in the outcome. The error is for a push that could not be attempted or recorded.
func (s *Store) Push(ctx context.Context, name, rev, sandbox string, target *Target) (api.GitPush, error) {
	o, err := s.open(name, rev)
	if err != nil {
		return api.GitPush{}, err
	}
	if target = cmp.Or(target, o.Retry); target == nil {
		return api.GitPush{}, api.NewError(api.CodeConflict, "there is no push to repeat", "no push of this revision has failed", "Give a git remote.")
	}
	workspace, _, _ := strings.Cut(name, api.OrgSeparator)
	if committer, found := strings.CutPrefix(o.Lineage, fromSandbox); found && sandbox == "" {
		sandbox = committer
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
	failed := func(cause, remedy string) api.GitPush {
		failure := pushed
		failure.Error = api.NewError(api.CodePushFailed, fmt.Sprintf("cannot push %s to %s", to.Branch, to.Remote), cause, "The revision is safe. "+remedy)
		return failure
	}
	tryAgain := fmt.Sprintf("To try again, run `mitos ws push %s %s`.", workspace, o.ID)
	// The push is recorded as failed before it starts, so that it can be repeated after a crash too.
	if err := note(failed("the push has not finished", tryAgain), &to); err != nil {
		return pushed, err
	}
	commit, notice, err := s.push(ctx, o, to)
	if err != nil {
		refused, _ := errors.AsType[refusal](err)
		pushed = failed(api.AsError(err).Cause, cmp.Or(refused.remedy, tryAgain))
		return pushed, note(pushed, &to)
	}
	pushed.Commit, pushed.Notice = commit, notice
	return pushed, note(pushed, nil)
}

// push returns the branch's new tip, and a notice of what was left out.
func (s *Store) push(ctx context.Context, o opened, to Target) (commit, notice string, _ error) {
	ctx, cancel := context.WithTimeout(ctx, pushTimeout)
	defer cancel()
	temporary, err := s.Scopes.Temporary(ctx, "a push to git")
	if err != nil {
		return "", "", err
	}
	defer temporary.Release()
	dir, err := temporary.Stage("git-")
	if err != nil {
		return "", "", err
	}
	defer os.RemoveAll(dir)
	g, err := s.newGit(ctx, dir, to)
	if err != nil {
		return "", "", err
	}
	files, ref := g.load(o), g.chooseRef(to)
	var base mergeBase
	if ref != "" {
		base = s.findMergeBase(g, files, to.Remote, ref)
	}
	ours, theirs := g.stage(files, base.files), g.list(base.tip)
	notice = g.describeLeftOut(files, ours, theirs, base)
	merged, conflicts := g.merge(base.files, ours, theirs)
	if len(conflicts) > 0 {
		g.keepFirstError(base.explain(conflicts, ref))
	}
	tree, branch := g.writeTree(merged), "refs/heads/"+to.Branch
	if ref == branch && tree == g.run("rev-parse", base.tip+"^{tree}") {
		return base.tip, notice, g.err
	}
	arguments := []string{"commit-tree", "--no-gpg-sign", "-m", cmp.Or(strings.ReplaceAll(o.Message, "\x00", ""), "Revision "+o.ID), "-m", revisionTrailer + o.ID}
	if base.tip != "" {
		arguments = append(arguments, "-p", base.tip)
	}
	commit = g.run(append(arguments, tree)...)
	// The push is not forced, so it fails if the branch has moved since it was fetched.
	g.run("push", "-q", "--no-verify", "--", to.Remote, commit+":"+branch)
	return commit, notice, g.err
}

// chooseRef returns the remote's ref that the commit goes on top of: the target's branch, or else its base. It is empty for an empty remote.
func (g *git) chooseRef(to Target) string {
	branch, base := "refs/heads/"+to.Branch, "HEAD"
	if to.Base != "" {
		base = "refs/heads/" + to.Base
	}
	found := strings.Fields(g.run("ls-remote", "--", to.Remote, branch, base))
	for _, ref := range []string{branch, base} {
		if slices.Contains(found, ref) {
			return ref
		}
	}
	if to.Base != "" {
		g.keepFirstError(fmt.Errorf("the remote has no branch %s", to.Base))
	}
	return ""
}
