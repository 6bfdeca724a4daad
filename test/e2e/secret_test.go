package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
)

// filesHolding lists the files in the state folder that contain text. It skips images, which are large and were made before the text existed.
func (n *node) filesHolding(text string) (found []string) {
	n.t.Helper()
	require.NoError(n.t, filepath.WalkDir(string(n.Home), func(path string, entry fs.DirEntry, err error) error {
		inDiskStore := err == nil && entry.Type() == fs.ModeSymlink && strings.HasPrefix(path, n.Home.VMs())
		if err != nil || !entry.Type().IsRegular() && !inDiskStore || entry.Name() == vmm.RootFile {
			return err
		}
		if strings.HasPrefix(path, n.Home.Kernel()) || strings.Contains(path, "mitos-default-python") {
			return nil
		}
		file, err := os.Open(path)
		require.NoError(n.t, err)
		defer file.Close()
		if inDiskStore {
			require.NoError(n.t, file.Sync()) // so that the disk store's backing file has the blocks too
		}
		extents, err := sparse.Extents(file)
		for _, extent := range extents {
			content, err := io.ReadAll(io.NewSectionReader(file, extent.Offset, extent.Length))
			require.NoError(n.t, err)
			if bytes.Contains(content, []byte(text)) {
				found = append(found, path)
			}
		}
		return err
	}))
	return found
}

func TestAHeldSecretIsInNoStoredFile(t *testing.T) {
	t.Parallel()
	n, marker := newNode(t), "marker"+rand.Text()
	b := n.create(api.CreateRequest{Image: "shell", Secrets: map[string]api.Secret{"TOKEN": {Value: marker}}})
	require.Equal(t, []string{"TOKEN"}, b.Secrets)
	// If the sandbox held no secret, this much changed memory would be stored as a plain file for sharing.
	b.sh("yes $TOKEN | head -c " + sized("20000000", "1000000") + " > /dev/shm/copies; echo $TOKEN > /dev/console")
	holds := func(b *testSandbox) {
		t.Helper()
		require.Equal(t, strings.Repeat(marker+"\n", 2)+marker, b.sh("echo $TOKEN; head -n 1 /dev/shm/copies; cat /dev/secrets/TOKEN"))
	}
	eventually(t, func(c *assert.CollectT) { assert.Contains(c, b.logs(), api.Redacted) })

	_, err := b.api().Fork(t.Context(), api.ForkRequest{})
	requireCode(t, api.CodeSecretInheritanceDenied, err)
	checkpoint := b.checkpoint()
	_, err = n.Create(t.Context(), api.CreateRequest{Snapshot: checkpoint})
	requireCode(t, api.CodeSecretInheritanceDenied, err)
	restored := n.create(api.CreateRequest{Snapshot: checkpoint, AllowSecretInheritance: true})
	restored.sh("echo later > /dev/shm/later")
	n.restart(syscall.SIGTERM)
	forked, err := restored.api().Fork(t.Context(), api.ForkRequest{AllowSecretInheritance: true})
	require.NoError(t, err)
	child := &testSandbox{forked.Sandboxes[0], n}
	holds(child)
	child.sh("grep later /dev/shm/later")
	require.Empty(t, n.filesHolding(marker))
	restored.terminate()
	child.terminate()

	b.sh("echo $TOKEN > on-disk; sync")
	require.NotEmpty(t, n.filesHolding(marker), "a running guest's disk is not encrypted")
	b.pause()
	require.Empty(t, n.filesHolding(marker))

	key, err := os.ReadFile(n.Home.SecretKey())
	require.NoError(t, err)
	require.NoError(t, os.Remove(n.Home.SecretKey()))
	n.restart(syscall.SIGKILL)
	_, err = b.api().Resume(t.Context(), api.ResumeRequest{})
	requireCode(t, api.CodeSetupFailed, err)
	require.NoError(t, os.WriteFile(n.Home.SecretKey(), key, 0o600))
	n.restart(syscall.SIGKILL)
	b.resume()
	holds(b)
	require.Equal(t, marker, b.sh("cat on-disk"))
}

func TestAgentABrokeredSecretStaysOutOfTheGuest(t *testing.T) {
	inIsolatedNetwork(t, func(i *mockInternet) {
		n, marker := newNode(t), "marker"+rand.Text()
		b := n.create(api.CreateRequest{
			Secrets: map[string]api.Secret{"KEY": {Value: marker + "\n", Hosts: []string{"a.test", "untrusted.test"}}}, Network: api.Network{Allow: []string{"b.test"}},
		})
		placeholder := b.sh("echo $KEY")
		const call = `curl -sS -H "Authorization: Bearer $KEY" `
		reached := func(b *testSandbox, line, want string) {
			t.Helper()
			require.NotContains(t, b.sh(line), marker)
			require.True(t, strings.HasSuffix(i.log(), want+"\n"), "%s\n%s", line, i.log())
		}
		require.Equal(t, 2, strings.Count(b.sh(call+"-i https://a.test"), "Bearer "+placeholder), "the echoes come back as the placeholder")
		reached(b, call+"https://a.test", "a.test Bearer "+marker)
		basic := base64.StdEncoding.EncodeToString([]byte("user:" + marker))
		reached(b, "curl -sS -u user:$KEY https://a.test", "a.test Basic "+basic)
		b.py().eval(`import os, urllib.request as u; u.urlopen(u.Request("https://a.test", headers={"Authorization": os.environ["KEY"]})).status`)
		require.Contains(t, i.log(), "a.test "+marker)

		reached(b, call+"http://a.test", "a.test Bearer "+placeholder)
		reached(b, call+"-k https://b.test", "b.test Bearer "+placeholder)
		b.refused(call + "-f -H 'Host: b.test' https://a.test")
		require.Contains(t, b.sh(call+"https://untrusted.test"), "not trusted")
		require.NotRegexp(t, `request untrusted|b\.test Bearer `+marker, i.log())

		reached(b.fork(1)[0], call+"-k https://a.test", "a.test Bearer "+placeholder)
		forked, err := b.api().Fork(t.Context(), api.ForkRequest{AllowSecretInheritance: true})
		require.NoError(t, err)
		n.restart(syscall.SIGKILL)
		reached(&testSandbox{forked.Sandboxes[0], n}, call+"https://a.test", "a.test Bearer "+marker)

		// This sandbox's memory is stored unencrypted, so the searches below cover its memory too.
		b.pause()
		require.Contains(t, strings.Join(n.filesHolding(placeholder), " "), "/"+vmm.MemoryFile)
		require.Empty(t, n.filesHolding(marker))
		require.Empty(t, n.filesHolding(basic))
	})
}
