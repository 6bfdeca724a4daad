package scope

import (
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/storage/home"
)

// newTemplateScope adds a named scope in a plain folder, where the product would mount a container.
func newTemplateScope(t *testing.T, set *Set, name string) *Scope {
	s, err := set.add(templateKind+name, home.Dir(t.TempDir()), 0)
	require.NoError(t, err)
	require.NoError(t, s.writeName(name))
	return s
}

func newSet() *Set { return &Set{log: slog.Default(), byID: map[string]*Scope{}} }

// withoutDescriptors calls do while this process can open nothing.
func withoutDescriptors(t *testing.T, do func()) {
	var limit syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}))
	defer func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
	do()
}

func TestALoanEndsOnlyOnceItIsKnownToBeUnused(t *testing.T) {
	set := newSet()
	lender, borrower := newTemplateScope(t, set, "lender"), newTemplateScope(t, set, "borrower")
	loan, user := filepath.Join(lender.lent(), borrower.ID, "1"), filepath.Join(borrower.Templates(), "root.ext4")
	require.NoError(t, os.Mkdir(filepath.Dir(loan), 0o700))
	require.NoError(t, os.WriteFile(loan, nil, 0o600))
	require.NoError(t, os.Symlink(loan, user))

	withoutDescriptors(t, func() { require.ErrorIs(t, borrower.Tidy(), syscall.EMFILE) })
	require.NoError(t, borrower.Tidy())
	require.FileExists(t, loan)

	require.NoError(t, os.Remove(user))
	require.NoError(t, borrower.Tidy())
	require.NoFileExists(t, loan)
}

func TestANameThatCannotBeReadIsNotTakenForMissing(t *testing.T) {
	set := newSet()
	newTemplateScope(t, set, "kept")
	withoutDescriptors(t, func() {
		_, err := set.Forget(t.Context(), "kept")
		require.ErrorIs(t, err, syscall.EMFILE)
	})
}
