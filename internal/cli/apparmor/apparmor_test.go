package apparmor

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func TestAProfileNamesTheProgramsRealPaths(t *testing.T) {
	folder, err := filepath.EvalSymlinks(t.TempDir())
	require.NoError(t, err)
	link := filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.Symlink(folder, link))
	profile, err := ProfileFor(link)
	require.NoError(t, err)
	assert.Contains(t, profile.Text, `"`+folder+`/{forkd,mitos}"`)

	packaged, err := ProfileFor("/usr/bin")
	require.NoError(t, err)
	assert.Equal(t, "/etc/apparmor.d/mitos", packaged.File())
	assert.NotEqual(t, packaged.Name, profile.Name)
}

func TestAFolderCannotWidenTheProfile(t *testing.T) {
	for _, folder := range []string{"/opt/**", `/opt/a" {`, "/opt/@{HOME}", "/opt/a\nb"} {
		_, err := ProfileFor(folder)
		assert.True(t, api.HasCode(err, api.CodeInvalidInput), folder)
	}
}
