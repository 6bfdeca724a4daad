package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// terminalOf returns a terminal whose commands use this daemon.
func (n *node) terminalOf() terminal {
	return terminal{t: n.t, home: n.Home, dir: n.t.TempDir()}
}

// build runs `mitos template build` on a Dockerfile, with the terminal's folder as its context.
func (term terminal) build(dockerfile string, flags ...string) outcome {
	term.t.Helper()
	term.save("Dockerfile", dockerfile)
	return term.try(append([]string{"template", "build", "-t", "app", "."}, flags...)...)
}

func (o outcome) requireSuccess(t *testing.T) (log string) {
	t.Helper()
	require.Zero(t, o.code, o.stderr)
	return o.stderr
}

func TestAStepsMountsLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	term := newNode(t).terminalOf()
	term.save("src/a", "A")
	term.save("one", "1")
	const dockerfile = `FROM shell AS maker
RUN mkdir /made && echo M > /made/m && chown -R 5:6 /made

FROM shell
WORKDIR /w
RUN echo under > hidden
RUN --mount=source=src,target=/deep/er/ro --mount=source=one,target=hidden --mount=type=tmpfs,target=/deep/er/ro/tmp,size=1m \
    --mount=from=maker,source=/made,target=/rw,rw --mount=type=cache,target=/seeded,from=maker,source=/made \
    --mount=type=secret,id=absent --mount=type=ssh --network=host --security=insecure <<EOT
set -e
cat /deep/er/ro/a hidden /rw/m /seeded/m > seen
stat -c %u:%g /rw >> seen
echo "$(hostname) $http_proxy [$SSH_AUTH_SOCK]" >> seen
touch /rw/new /deep/er/ro/tmp/new /deep/kept
if touch /deep/er/ro/new || head -c 2000000 /dev/zero > /deep/er/ro/tmp/large || test -e /run/secrets; then exit 1; fi
(cd /rw && exec sleep 600) &
EOT
USER 7
RUN --mount=target=.,source=src --mount=type=cache,target=/c,uid=7,mode=0700 cp a /c/ && stat -c '%u %a' /c > /tmp/owner
`
	flags := []string{"--build-arg", "HTTP_PROXY=proxy.test", "--build-arg", "BUILDKIT_SANDBOX_HOSTNAME=builder"}
	term.build(dockerfile, flags...).requireSuccess(t)
	require.Equal(t, "A1M\nM\n5:6\nbuilder proxy.test []\nunder\n7 700\n/deep\n/deep/kept",
		term.mitos("run", "--template", "app", "cat seen hidden /tmp/owner; find /deep /rw /seeded /c 2>/dev/null; true"))

	term.save("unmounted", "")
	flags[1] = "HTTP_PROXY=another.test"
	require.Contains(t, term.build(dockerfile, flags...).requireSuccess(t), "Nothing has changed")
	// The missing secret ends this build at its first step, once the plan has been printed.
	term.save("one", "2")
	failed := term.build("FROM shell AS first\nRUN --mount=type=secret,id=key,required true\n"+dockerfile+"COPY --from=first /tmp /tmp", flags...)
	require.Regexp(t, `cached +RUN echo under > hidden\n +run +RUN --mount`, failed.stderr)
	failed.requireFailure(t, api.CodeBuildFailed, "--secret id=key,src=FILE")
}

func TestImageCacheMountsPersistWithinOneOrg(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	listed := regexp.MustCompile(`(?m)^  cache holds:(.*)$`)
	// Each build adds a file to the cache, and prints what was there. It then fails, which saves the time of a snapshot.
	visit := func(name, file string, noCache bool) string {
		log, err := n.buildRequest(api.TemplateRequest{Name: name, NoCache: noCache, TemplateSpec: api.TemplateSpec{
			Dockerfile: "FROM shell\nRUN --mount=type=cache,target=/c,sharing=locked echo cache holds: $(ls /c); sleep 1; touch /c/" + file + "; false",
		}})
		assert.True(t, api.HasCode(err, api.CodeBuildFailed), "%v", err)
		return strings.TrimSpace(append(listed.FindStringSubmatch(log), "", "no listing in "+log)[1])
	}
	var building sync.WaitGroup
	var first, second string
	building.Go(func() { first = visit("app@acme", "a", false) })
	building.Go(func() { second = visit("other@acme", "b", false) })
	building.Wait()
	require.Contains(t, []string{"a", "b"}, first+second, "one build waited for the other")
	require.Empty(t, visit("app@rival", "r", false))
	require.Equal(t, "a b", visit("app@acme", "c", false))
	require.Empty(t, visit("app@acme", "d", true))

	for _, chunk := range n.chunkFiles() {
		require.NoError(t, os.WriteFile(chunk, []byte("junk"), 0o600))
	}
	require.Empty(t, visit("app@acme", "e", false), "a damaged cache starts empty")
	require.Equal(t, "e", visit("app@acme", "f", false))
	_, err := n.Collect(t.Context(), api.CollectRequest{All: true})
	require.NoError(t, err)
	require.Empty(t, n.chunkFiles())
}

// storedFilesHolding is like filesHolding, but also searches the disks that builds make, and the compressed objects of the chunk store.
func (n *node) storedFilesHolding(text string) []string {
	found := n.filesHolding(text)
	require.NoError(n.t, filepath.WalkDir(string(n.Home), func(path string, entry fs.DirEntry, err error) error {
		isObject := strings.HasPrefix(path, n.Home.Store())
		isDisk := strings.HasSuffix(path, ".ext4") && !strings.HasPrefix(path, n.Home.Kernel()) && !strings.Contains(path, "mitos-default-python")
		if err != nil || !entry.Type().IsRegular() || !isObject && !isDisk {
			return err
		}
		content, err := os.ReadFile(path)
		if plain, notCompressed := store.Expand(content, 1<<30); notCompressed == nil {
			content = plain
		}
		if bytes.Contains(content, []byte(text)) {
			found = append(found, path)
		}
		return err
	}))
	return found
}

func TestABuildSecretIsInNoStoredFile(t *testing.T) {
	t.Parallel()
	marker, control := "marker"+rand.Text(), "control"+rand.Text()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Last-Modified", "Sun, 09 Sep 2001 01:46:40 GMT")
		_, _ = fmt.Fprint(w, r.Header.Get("Authorization") == "Bearer "+marker)
	}))
	defer server.Close()
	address, audit := server.Listener.Addr().String(), filepath.Join(t.TempDir(), "audit.jsonl")
	n := newNode(t, "--audit-log", audit, "--build-allow", address)
	term := n.terminalOf()
	term.env = []string{"TOKEN=" + marker}
	term.save(".dockerignore", "key")
	term.save("key", marker+"\n\xff")
	term.save("spec.yaml", "network: {build_allow: ['"+address+"']}")
	dockerfile := `FROM shell
ADD ` + server.URL + `/authorized /
RUN --mount=type=secret,id=key,required,uid=5,mode=0440 --mount=type=secret,id=TOKEN,env=VALUE --mount=type=cache,target=/c <<EOT
set -e
stat -c '%u %a %s' /run/secrets/key > /seen
test "$(head -n 1 /run/secrets/key)" = "$VALUE"
cat /run/secrets/key; echo; echo "token: $VALUE" | tee /dev/console /tmp/deleted /c/deleted
sync; rm /tmp/deleted /c/deleted
yes ` + control + ` | head -n 1000 > /c/control
EOT
RUN test -z "$VALUE" && test ! -e /run/secrets
`
	flags := []string{"--spec", "spec.yaml", "--secret", "id=key,src=key", "--secret", "id=TOKEN", "--secret", "id=HTTP_AUTH_TOKEN_127.0.0.1,env=TOKEN"}
	log := term.build(dockerfile, flags...).requireSuccess(t)
	require.Contains(t, log, "token: "+api.Redacted)
	require.Equal(t, fmt.Sprintf("true5 440 %d\n1000000000", len(marker)+2), term.mitos("run", "--template", "app", "cat /authorized /seen; stat -c %Y /authorized"))

	failed := term.build(dockerfile+"RUN --mount=type=secret,id=TOKEN,env=VALUE echo $VALUE; nslookup $VALUE.test; false", flags...)
	failed.requireFailure(t, api.CodeBuildFailed, "denied "+api.Redacted)
	term.save("key", "rotated")
	require.Contains(t, term.build(dockerfile, flags...).requireSuccess(t), "Nothing has changed", "a secret's value is not part of a cache key")

	require.NotEmpty(t, n.storedFilesHolding(strings.Repeat(control+"\n", 2)), "the search sees into compressed chunks")
	audited, err := os.ReadFile(audit)
	require.NoError(t, err)
	require.Contains(t, string(audited), "/v1/templates")
	shown := log + failed.stderr + n.Log() + string(audited) + term.mitos("template", "ls", "-o", "json")
	for _, form := range []string{marker, strings.ToLower(marker), base64.StdEncoding.EncodeToString([]byte(marker))[:40]} {
		require.NotContains(t, shown, form)
		require.Empty(t, n.storedFilesHolding(form))
	}
}
