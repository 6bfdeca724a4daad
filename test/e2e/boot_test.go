package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/kernel"
)

func TestCLIAFailedBootQuotesTheConsole(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	installed, err := kernel.Installed(term.home)
	require.NoError(t, err)
	// Only the guest reads a kernel module, so an error that names the module must be quoting the console.
	// The file is a hard link into the seed folder, so it is replaced and not overwritten.
	module := installed.Modules[0]
	path := filepath.Join(term.home.Kernel(), module)
	require.NoError(t, os.Remove(path))
	require.NoError(t, os.WriteFile(path, []byte("not a module"), 0o444))

	doctor := term.try("doctor")
	t.Log("\n" + doctor.stdout)
	assert.Equal(t, 1, doctor.code)
	assert.Regexp(t, `(?s)fail +guest-boot .*`+module+`.*fix: Try another kernel`, doctor.stdout)
	assert.Empty(t, names(term.home.VMs()))

	// No kernel has been booted at this memory size yet, so the build has to boot one.
	term.save("spec.yaml", "image: shell\nresources: {memory: 200Mi}\n")
	term.try("template", "build", "--name", "app", "--spec", "spec.yaml").requireFailure(t, api.CodeBootFailed, module)
}

func TestCLIDoctorReportsASilentGuest(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	term.env = []string{"MITOS_BOOT_TIMEOUT=1ms"}
	assert.Regexp(t, `fail +guest-boot .*did not answer within 1ms`, term.try("doctor").stdout)
	assert.Empty(t, names(term.home.VMs()))

	term.env = []string{"MITOS_BOOT_TIMEOUT=soon"}
	assert.Regexp(t, `fail +guest-boot .*MITOS_BOOT_TIMEOUT`, term.try("doctor").stdout)

	require.NoError(t, os.RemoveAll(term.home.Kernel()))
	assert.Regexp(t, `warn +guest-boot +not tried, because no guest kernel`, term.mitos("doctor"))
	assert.NoDirExists(t, term.home.Kernel())
}
