package apt

import (
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func findIn(t *testing.T, files map[string]string) *Mirror {
	t.Helper()
	useHost(t, files)
	mirror, err := find(t.Context(), testSuite)
	require.NoError(t, err)
	return mirror
}

// fetchMarker downloads the marker package, and returns the origin of the repository that served it.
func fetchMarker(t *testing.T, mirror *Mirror) string {
	t.Helper()
	index, err := mirror.Update(t.Context(), t.TempDir())
	require.NoError(t, err)
	root := t.TempDir()
	require.NoError(t, index.Extract(t.Context(), "marker", root))
	return read(t, root+"/origin")
}

func withLogin(url, password string) string {
	return strings.Replace(url, "://", "://me:"+password+"@", 1)
}

func TestSourcesKeepTheirKeysAndOptions(t *testing.T) {
	r := newRepository(t, "Company", "1")
	write(t, r.dir+"/mirrors.txt", r.url+"/\tpriority:1\n")
	line := func(options, uri string) map[string]string {
		return map[string]string{"sources.list": fmt.Sprintf("# ours\ndeb cdrom:[A Disc 1]/ stable main\ndeb [%s] %s stable main # too\n", options, uri)}
	}
	stanza := func(key string) map[string]string {
		return map[string]string{"sources.list.d/a.sources": "Types: deb-src deb\nURIs: http://127.0.0.1:1\nSuites: stable\nComponents: main\nEnabled: no\n\n" +
			fmt.Sprintf("Types: deb deb-src\n# ours\nURIs: %s\nSuites:\n stable\nSigned-By: %s\nComponents: main\n", r.url, key)}
	}
	for name, files := range map[string]map[string]string{
		"one line":    line(" arch=amd64,i386 signed-by="+r.binaryKey+" ", r.url),
		"deb822":      stanza(r.armouredKey),
		"inline key":  stanza(r.inlineKey(t)),
		"trusted":     line("trusted=yes", r.url),
		"password":    line("signed-by="+r.binaryKey, withLogin(r.lockedURL, password)),
		"mirror list": line("signed-by="+r.binaryKey, "mirror+file:"+r.dir+"/mirrors.txt"),
		"folder":      line("signed-by="+r.binaryKey, "file:"+r.dir),
	} {
		t.Run(name, func(t *testing.T) { require.Equal(t, "Company", fetchMarker(t, findIn(t, files))) })
	}

	t.Run("a source without its key is refused", func(t *testing.T) {
		_, err := findIn(t, line("arch=amd64", withLogin(r.lockedURL, password))).Update(t.Context(), t.TempDir())
		require.ErrorContains(t, err, "not signed")
		require.NotContains(t, err.Error(), password)
	})

	t.Run("an image's files verify the repository", func(t *testing.T) {
		for _, files := range []map[string]string{stanza(r.inlineKey(t)), stanza(r.binaryKey)} {
			mirror := findIn(t, files)
			mirror.sources[0].uri = "http://mirror.test/"
			image := useHost(t, nil)
			for name, content := range mirror.PublicFiles() {
				write(t, image+"/"+name, strings.NewReplacer("http://mirror.test", r.url, "=/etc", "="+image+"/etc").Replace(content))
			}
			output, err := exec.Command("apt-get", "update", "--error-on=any").CombinedOutput()
			require.NoError(t, err, "%s", output)
			require.Contains(t, string(output), "stable/main amd64 Packages")
		}
	})
}

func TestTheBootstrapHasTheHostsKeysAndLogins(t *testing.T) {
	need(t, Bootstrapper)
	r := newRepository(t, "Company", "1")
	mirror := findIn(t, map[string]string{
		"sources.list.d/a.sources": fmt.Sprintf("Types: deb\nURIs: %s\nSuites: stable\nComponents: main\nSigned-By: %s\n", r.lockedURL, r.inlineKey(t)),
		"auth.conf.d/a.conf":       fmt.Sprintf("machine %s login me password %s\n", r.lockedURL, password),
	})
	err := mirror.Bootstrap(t.Context(), System{Packages: []string{"marker"}, Finish: "true"}, io.Discard)
	require.Error(t, err, "a repository of one package cannot bootstrap a system")
	require.Positive(t, r.listReads.Load(), "%v", err)
	require.NotContains(t, err.Error(), password)
}

func TestAThirdPartyIsLeftOutOnceTheDistributionIsKnown(t *testing.T) {
	official, vendor := newRepository(t, "Ubuntu", "1"), newRepository(t, "LP-PPA-vendor", "2")
	mirror := findIn(t, map[string]string{
		"sources.list":               fmt.Sprintf("deb [signed-by=%s] %s stable main\n", official.binaryKey, withLogin(official.lockedURL, password)),
		"sources.list.d/ppa.sources": fmt.Sprintf("Types: deb\nURIs: %s\nSuites: stable\nComponents: main\nSigned-By: %s\n", vendor.url, vendor.inlineKey(t)),
	})
	require.Equal(t, "LP-PPA-vendor", fetchMarker(t, mirror), "either source could be the host's mirror")

	output, err := exec.Command("apt-get", "update").CombinedOutput()
	require.NoError(t, err, "%s", output)
	mirror, err = find(t.Context(), testSuite)
	require.NoError(t, err)
	require.Equal(t, "Ubuntu", fetchMarker(t, mirror))
}

func TestPublicFilesOmitCredentialsAndLocalSources(t *testing.T) {
	list := t.TempDir() + "/mirrors.txt"
	write(t, list, "# nearest first\nhttp://last.test/\nfile:/srv/mirror\tpriority:1\nhttp://index.test/\tpriority:1 type:index\n"+
		"https://third.test/\tpriority:3\nhttp://me:hunter2@second.test/ubuntu/\tpriority:2\n")
	const keyring = "[signed-by=/usr/share/keyrings/ubuntu-archive-keyring.gpg] "
	for sources, want := range map[string]string{
		"deb mirror+file:" + list + " stable main restricted":                                       "deb http://second.test/ubuntu/ stable main\n",
		"deb http://me:hun@ter%2@a.test/u stable-security universe":                                 "deb http://a.test/u/ stable-security universe\n",
		"deb [check-valid-until=no lang=de] http://a.test stable main":                              "deb [check-valid-until=no] http://a.test/ stable main\n",
		"deb " + keyring + "http://a.test stable main\ndeb http://ppa.test stable main":             "deb http://a.test/ stable main\n",
		"deb http://a.test stable main\ndeb http://a.test/ stable main":                             "deb http://a.test/ stable main\n",
		"deb http://a.test stable main\ndeb http://a.test stable-backports main":                    "deb http://a.test/ stable main\n",
		"deb http://a.test stable main\ndeb [arch=arm64] http://ports.test stable main":             "deb http://a.test/ stable main\n",
		"deb file:/srv/mirror stable main\ndeb http://localhost:3142/debian stable-updates main":    "",
		"deb http://a.test/?token=hunter2 stable main\ndeb http://[::1]/debian stable-updates main": "",
	} {
		assert.Equal(t, map[string]string{sourcesFile: want}, findIn(t, map[string]string{"sources.list": sources + "\n"}).PublicFiles(), sources)
	}
}

func TestAHostWithNoUsableSourceHasNoMirror(t *testing.T) {
	useHost(t, map[string]string{"sources.list": "deb cdrom:[Disc]/ stable main\ndeb http://vendor.test stable tools\ndeb http://derivative.test wilma main\n"})
	_, err := find(t.Context(), testSuite)
	require.ErrorIs(t, err, ErrNoMirror)
}

func TestADerivativeUsesTheReleaseThatItIsBuiltOn(t *testing.T) {
	require.Equal(t, "noble", codename("VERSION_CODENAME=wilma\nUBUNTU_CODENAME=\"noble\"\n"))
}
