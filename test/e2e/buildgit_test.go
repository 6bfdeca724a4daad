package e2e

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/pem"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/ssh"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
)

// gitIn runs shell lines that make repositories in a folder, and returns what they print.
func gitIn(t *testing.T, dir, lines string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", `git() { command git -c user.name=a -c user.email=a@a.test -c init.defaultBranch=main -c protocol.file.allow=always "$@"; }`+"\n"+lines)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GIT_CONFIG_GLOBAL=/dev/null")
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, string(output))
	return strings.TrimSpace(string(output))
}

// newSSHKey returns a private key as ssh-keygen writes it, and its public half.
func newSSHKey(t *testing.T) (string, ssh.PublicKey) {
	_, key, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	block, err := ssh.MarshalPrivateKey(key, "")
	require.NoError(t, err)
	public, err := ssh.NewPublicKey(key.Public())
	require.NoError(t, err)
	return string(pem.EncodeToMemory(block)), public
}

func TestImageAddOfAGitRepository(t *testing.T) {
	t.Parallel()
	repositories := t.TempDir()
	tagged := gitIn(t, repositories, `
		git init -q lib.git; cd lib.git; echo lib > file; git add .; git commit -qm 1; cd ..
		git init -q app.git; cd app.git; mkdir docs; echo old > docs/page; printf 'FROM shell\nCOPY .git /\n' > docs/Dockerfile; touch run; chmod +x run
		git submodule -q add ../lib.git lib; git add .; git commit -qm 1; git tag -am v1 v1; git rev-parse HEAD
		echo new > docs/page; git commit -qam 2`)
	program, err := exec.LookPath("git")
	require.NoError(t, err)
	backend := &cgi.Handler{Path: program, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + repositories, "GIT_HTTP_EXPORT_ALL=1"}}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "hunter2" {
			w.Header().Set("WWW-Authenticate", "Basic")
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		backend.ServeHTTP(w, r)
	}))
	defer server.Close()
	address := server.Listener.Addr().String()
	url := "http://" + strings.Replace(address, "127.0.0.1", egress.HostName, 1) + "/app.git"
	term := newNode(t, "--build-allow", address).terminalOf()
	term.env = []string{"GIT_AUTH_TOKEN=hunter2"}
	term.save("spec.yaml", "network: {build_allow: ['"+address+"']}")
	flags := []string{"--spec", "spec.yaml", "--secret", "id=GIT_AUTH_TOKEN"}

	pinned := "FROM shell\nADD --keep-git-dir --checksum=" + tagged[:7] + " " + url + "#v1 /tag\nADD " + url + "#:docs /docs\n"
	term.build(pinned, flags...).requireSuccess(t)
	require.Equal(t, "old\nlib\n"+tagged+"\nnew\n755\nDockerfile\npage",
		term.mitos("run", "--template", "app", "cat /tag/docs/page /tag/lib/file /tag/.git/HEAD /docs/page; stat -c %a /tag/run; ls -A /docs; ! grep -ri authorization /tag/.git/config"))
	term.build("FROM shell\nADD --checksum="+tagged+" "+url+" /src", flags...).requireFailure(t, api.CodeBuildFailed, "checksum does not match")
	term.build("FROM shell\nADD "+url+"#"+tagged+" /src").requireFailure(t, api.CodeBuildFailed, "the build was denied")
	term.build("FROM shell\nADD git@git.test:app.git /src").requireFailure(t, api.CodeBuildFailed, "--ssh default=KEY_FILE")

	// A repository that is the context is cloned by the CLI. This failure shows that its Dockerfile was found, and that .git was left out.
	term.try("template", "build", "-t", "app", "http://me:hunter2@"+address+"/app.git#v1:docs").requireFailure(t, api.CodeBuildFailed, `".git" is not in the context`)
}

func TestAStepSignsWithSSHKeysThatStayOnTheHost(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	term := n.terminalOf()
	private, public := newSSHKey(t)
	term.save("key", private)
	// The step asks the agent to remove its keys, and then to list them and to sign. It fails, which saves the time of a snapshot.
	failed := term.build(`FROM python
USER 5
RUN --mount=type=ssh,uid=5,required <<EOT
#!/usr/bin/python3
import os, socket, struct
def ask(message):
    with socket.socket(socket.AF_UNIX) as agent:
        agent.connect(os.environ["SSH_AUTH_SOCK"])
        agent.sendall(struct.pack(">I", len(message)) + message)
        return agent.recv(struct.unpack(">I", agent.recv(4))[0], socket.MSG_WAITALL)
refusal, key = ask(b"\x13"), ask(b"\x0b")[5:-4]
raise SystemExit(f"replies: {refusal[0]} {ask(bytes([13]) + key + bytes(8))[0]} {key[4:].hex()}")
EOT`, "--ssh", "default="+filepath.Join(term.dir, "key"))
	failed.requireFailure(t, api.CodeBuildFailed, "replies: 5 14 "+hex.EncodeToString(public.Marshal()))

	term.build("FROM shell", "--ssh", "default=Dockerfile").requireFailure(t, api.CodeInvalidInput, "not a private key")
}
