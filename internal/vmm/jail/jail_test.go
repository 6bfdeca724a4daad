package jail

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/sparse"
)

func TestAJailedProgramHasOnlyWhatItWasGiven(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "shared")
	writer, err := sparse.Create(path)
	require.NoError(t, err)
	_, err = writer.WriteString("given")
	require.NoError(t, err)
	require.NoError(t, writer.Close())
	shared, err := os.Open(path)
	require.NoError(t, err)
	defer shared.Close()

	p, err := Policy{StateDir: "/usr/share"}.Start(t.Context(), dir, Spec{
		Files: []*os.File{shared}, Visible: []string{"/usr", "/bin", "/lib", "/lib64"},
		Argv: []string{"/bin/sh", "-c", `cat <&3; echo " as PID $$"; exec 2> /dev/null
			ls /usr/share "$0" /proc /etc /tmp
			for attempt in 'chmod 666 /dev/fd/3' ': >> /dev/fd/3' 'mkdir /new' 'unshare -U true'; do sh -c "$attempt" && echo "$attempt"; done`, dir},
	})
	require.NoError(t, err)
	<-p.Exited()
	p.Detach()
	assert.Equal(t, "given as PID 1\n/usr/share:\n", string(p.Console()))
}
