package formats

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// The content of the samples. Every release's samples were made from these values, so none of them may change.
const (
	// Name is the name of the template, the pool, the workspace and the sandbox.
	Name = "sample"
	Tag  = "stored"
	// TestKey is every key file's text, and TestSecret the value of a brokered secret.
	TestKey    = "a-test-key-for-samples-that-protects-nothing"
	TestSecret = "a-test-secret-for-samples"
	// CPU replaces the name of the CPU that took the snapshots, so that no host tries to resume them.
	CPU = "a sample's CPU"
)

// Facts are the ids and tokens that mitos chose at random when it made a release's samples.
type Facts struct {
	Sandbox string `json:"sandbox"`
	// Checkpoint has disks in QEMU's layers. RawCheckpoint has the same files, in Firecracker's layout.
	Checkpoint    string `json:"checkpoint"`
	RawCheckpoint string `json:"raw_checkpoint"`
	Context       string `json:"context"`

	SandboxToken string `json:"test_sandbox_token"`
	APIKey       string `json:"test_api_key"`
	RevokedKey   string `json:"test_revoked_key"`
	// Seal is what the server's API key store returned from Seal(Name).
	Seal string `json:"test_seal"`
}

// FactsOf reads the Facts of a release.
func FactsOf(t *testing.T, release fs.FS) (facts Facts) {
	require.NoError(t, json.Unmarshal(Read(t, release, "facts.json"), &facts))
	return facts
}

// File is an entry of an archive. A link's content is its target.
type File struct {
	Name    string
	Type    byte
	Mode    int64
	Content string
}

// Imported returns the workspace's first revision, in the order of an export. The large file fills whole chunks, and has a hole.
func Imported() []File {
	return []File{
		{"a.txt", tar.TypeReg, 0o644, "imported\r\n"},
		{"dir", tar.TypeDir, 0o750, ""},
		{"dir/empty", tar.TypeReg, 0o600, ""},
		{"dir/large", tar.TypeReg, 0o755, strings.Repeat("a line of a large file\n", 12_000) + strings.Repeat("\x00", 300_000) + "end"},
		{"link", tar.TypeSymlink, 0o777, "dir/large"},
		{"é\xff", tar.TypeReg, 0o644, "a name that is not UTF-8"},
	}
}

// Modified is the time of every entry that Archive writes.
func Modified() time.Time { return time.Unix(1_700_000_000, 123_456_789) }

// Archive packs files into a tar archive.
func Archive(files []File) (*bytes.Buffer, error) {
	var packed bytes.Buffer
	archive := tar.NewWriter(&packed)
	for _, f := range files {
		header := &tar.Header{Name: f.Name, Typeflag: f.Type, Mode: f.Mode, Size: int64(len(f.Content)), ModTime: Modified(), Format: tar.FormatPAX}
		if f.Type == tar.TypeSymlink {
			header.Linkname, header.Size = f.Content, 0
		}
		if err := archive.WriteHeader(header); err != nil {
			return nil, err
		} else if _, err := io.WriteString(archive, f.Content[:header.Size]); err != nil {
			return nil, err
		}
	}
	return &packed, archive.Close()
}

// Entries reads the files of a tar archive, and each file's modification time.
func Entries(t *testing.T, packed io.Reader) (files []File, times []time.Time) {
	for archive := tar.NewReader(packed); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files, times
		}
		require.NoError(t, err)
		content, err := io.ReadAll(archive)
		require.NoError(t, err)
		files, times = append(files, File{path.Clean(h.Name), h.Typeflag, h.Mode, h.Linkname + string(content)}), append(times, h.ModTime)
	}
}
