package template

import (
	"cmp"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"strings"

	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/storage/store"
	"mitos.run/mitos/internal/telemetry/progress"
	"mitos.run/mitos/internal/template/pack"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/internal/util/pipe"
)

// A repository is untrusted, and so are the URLs of its submodules. So git runs in a VM, behind the same allowlist as the build's steps.

//go:embed clone.sh
var cloneScript string

var commitID = regexp.MustCompile(`^([0-9a-f]{40}|[0-9a-f]{64})$`)

// cloner fetches one repository. It starts its VM only if the cache cannot answer.
type cloner struct {
	*worker
	recipe.Repository
	step *recipe.Step
}

// revision is a commit, and how to fetch it.
type revision struct {
	commit string
	// ref is the full name of a branch or tag, or HEAD. tag is the ID of an annotated tag. Either may be empty.
	ref, tag string
}

// Clone implements recipe.Resolver. It asks the server which commit a branch or tag names, and fetches that commit only once.
func (b *build) Clone(step *recipe.Step, repository recipe.Repository) (files filetree.Tree, err error) {
	c := cloner{b.newWorker(), repository, step}
	defer func() { err = errors.Join(err, c.stop()) }()
	if c.UsesSSH() && b.sshKeys[recipe.DefaultSSHKeys] == nil {
		return nil, missingSecret(step, "the SSH keys", recipe.DefaultSSHKeys, "--ssh default=KEY_FILE")
	}
	found, err := c.resolve()
	if err != nil {
		return nil, err
	} else if !strings.HasPrefix(found.commit, c.Checksum) && !strings.HasPrefix(found.tag, c.Checksum) {
		return nil, fmt.Errorf("the checksum does not match the commit, which is %s", found.commit)
	}
	repository.Checksum = ""
	name := store.Cached("clones", store.SumOf(networkKey(b.request.Name, b.request.Network), repository, found.commit))
	if m, err := b.writer.Use(name); err == nil && !b.request.NoCache {
		if files, err = filetree.Load(b.ctx, b.Chunks, m.Files); b.scrub(m) && err == nil {
			return files, nil
		}
	}
	if files, err = c.fetch(found); err != nil {
		return nil, err
	}
	saved, err := files.Save(b.writer)
	if err != nil {
		return nil, err
	}
	return files, b.writer.Commit(name, store.Manifest{Files: saved})
}

// resolve finds the commit that the repository's Ref names. A branch takes priority over a tag of the same name.
func (c cloner) resolve() (revision, error) {
	if commitID.MatchString(c.Ref) {
		return revision{commit: c.Ref}, nil
	}
	wanted, listing := cmp.Or(c.Ref, "HEAD"), bounded.Buffer{Limit: 1 << 20}
	if err := c.git("list", "REF="+wanted); err != nil {
		return revision{}, err
	}
	if err := c.machine.ReadFile(c.ctx, "/refs", &listing); err != nil {
		return revision{}, err
	}
	ids := map[string]string{}
	for line := range strings.Lines(string(listing.Bytes)) {
		if id, ref, _ := strings.Cut(strings.TrimSpace(line), "\t"); commitID.MatchString(id) {
			ids[ref] = id
		}
	}
	for _, ref := range []string{wanted, "refs/" + wanted, "refs/heads/" + wanted, "refs/tags/" + wanted} {
		if ids[ref] != "" {
			return revision{commit: cmp.Or(ids[ref+"^{}"], ids[ref]), ref: ref, tag: ids[ref]}, nil
		}
	}
	return revision{}, fmt.Errorf("the repository has no branch or tag %.80q, and that is not a commit's whole ID", wanted)
}

func (c cloner) fetch(found revision) (filetree.Tree, error) {
	progress.Printf(c.ctx, "Fetching commit %.12s for %s", found.commit, c.step.Name())
	refspec, format := cmp.Or(found.ref, found.commit), "sha1"
	if strings.HasPrefix(found.ref, "refs/tags/") {
		refspec += ":" + found.ref // so that git describe works in a kept .git folder
	}
	if len(found.commit) > 40 {
		format = "sha256"
	}
	err := c.git("fetch", "COMMIT="+found.commit, "REFSPEC="+refspec, "OBJECT_FORMAT="+format, "FOLDER="+c.Folder,
		fmt.Sprint("SUBMODULES=", !c.SkipSubmodules), fmt.Sprint("COMMIT_TIMES=", c.CommitTimes), fmt.Sprint("KEEP_GIT_DIR=", c.KeepGitDir && c.Folder == ""))
	if err != nil {
		return nil, err
	}
	builder := filetree.NewBuilder(c.writer)
	write := func(archive io.Writer) error {
		return c.machine.Pack(c.ctx, protocol.Pack{Patterns: []string{"/files"}}, archive)
	}
	if err := pipe.Run(write, builder.AddTar); err != nil {
		return nil, err
	}
	return builder.Tree()
}

// git runs one task of cloneScript.
func (c cloner) git(task string, env ...string) error {
	if c.machine == nil {
		if err := c.boot(); err != nil {
			return err
		}
	}
	// As in BuildKit, an SSH server's key is accepted on first sight.
	env = append(env, "URL="+c.URL, "GIT_TERMINAL_PROMPT=0", "GIT_SSH_COMMAND=ssh -o BatchMode=yes -o StrictHostKeyChecking=accept-new -o LogLevel=error")
	action := recipe.Run{Argv: []string{Shell, "-c", cloneScript, "git", task}, Env: append(env, c.authorization()...), Dir: "/"}
	if c.sshKeys[recipe.DefaultSSHKeys] != nil {
		action.Mounts = []recipe.Mount{{Kind: recipe.SSHMount, ID: recipe.DefaultSSHKeys, Target: "/run/ssh-agent", Mode: 0o600}}
	}
	return c.run(c.step, action)
}

func (c cloner) boot() error {
	// Both packs have git. The dev pack is larger, and also has an SSH client.
	name := pack.Python
	if c.sshKeys[recipe.DefaultSSHKeys] != nil {
		name = pack.Dev
	}
	tools, err := c.packBase(name)
	if err != nil {
		return err
	}
	shape, err := resolveShape(withDefaults())
	if err == nil {
		c.machine, err = c.startWithSize(stageState{base: tools}, shape)
	}
	return err
}

// authorization returns the variables that make git send the secret GIT_AUTH_HEADER or GIT_AUTH_TOKEN, and only to the repository's own host.
func (c cloner) authorization() []string {
	address, err := url.Parse(c.URL)
	if err != nil || !strings.HasPrefix(address.Scheme, "http") {
		return nil
	}
	for _, suffix := range []string{"." + address.Host, "." + address.Hostname(), ""} {
		header := c.secretLine("GIT_AUTH_HEADER" + suffix)
		if token := c.secretLine("GIT_AUTH_TOKEN" + suffix); header == "" && token != "" {
			header = "Basic " + base64.StdEncoding.EncodeToString([]byte("x-access-token:"+token))
		}
		if header != "" {
			return []string{"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=http." + address.Scheme + "://" + address.Host + "/.extraHeader", "GIT_CONFIG_VALUE_0=Authorization: " + header}
		}
	}
	return nil
}
