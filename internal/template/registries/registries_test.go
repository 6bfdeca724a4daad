package registries

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/testbed"
)

func named(name string) Registry {
	return All()[slices.IndexFunc(All(), func(r Registry) bool { return r.Name == name })]
}

func prefixWith(t *testing.T, presets string) string {
	prefix := t.TempDir()
	file := filepath.Join(prefix, PackagedFile)
	require.NoError(t, os.MkdirAll(filepath.Dir(file), 0o755))
	require.NoError(t, os.WriteFile(file, []byte(presets), 0o644))
	return prefix
}

func TestAServerWithoutClientsUsesThePackagedHosts(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for _, registry := range All() {
		rules, err := registry.rulesUnder(prefixWith(t, "# a note\nother=c.test\n"+registry.Name+"=a.test\n"+registry.Name+"=*.b.test\n"))
		require.NoError(t, err)
		assert.Equal(t, []string{"a.test", "*.b.test"}, rules)

		_, err = registry.rulesUnder(t.TempDir())
		assert.ErrorContains(t, err, registry.Client)
	}
}

func TestTheServersNpmComesFirst(t *testing.T) {
	if _, err := exec.LookPath("npm"); err != nil {
		testbed.Skip(t, "npm is not installed")
	}
	prefix := prefixWith(t, "npm=packaged.test\n")
	for registry, want := range map[string]string{"https://mirror.test:8443/npm/": "mirror.test:8443", "http://10.0.0.1/": "packaged.test"} {
		t.Setenv("npm_config_registry", registry)
		rules, err := named("npm").rulesUnder(prefix)
		require.NoError(t, err)
		assert.Equal(t, []string{want}, rules)
	}
}

func TestGoNamesItsDefaults(t *testing.T) {
	t.Setenv("GOPROXY", "https://mirror.test")
	rules, err := named("go").Ask(t.Context())
	require.NoError(t, err)
	assert.Len(t, rules, 3, "the proxy, the checksum database and the downloads")
	assert.NotContains(t, rules, "mirror.test")
}

func TestOnlyHostsAreKept(t *testing.T) {
	hosts, err := hostsPrintedBy(exec.Command("echo", "https://user:password@a.test/path,direct", "b.test", "off", "http://127.0.0.1:80"))
	require.NoError(t, err)
	assert.Equal(t, []string{"a.test", "b.test"}, hosts)
}
