package guest

import (
	"archive/tar"
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// pagesOf acts as a guest in which every folder holds one subfolder, followed by count pages of links with long targets.
func pagesOf(count int, served *int) func(protocol.Frame) protocol.Frame {
	target := bytes.Repeat([]byte("a"), 300<<10)
	return func(call protocol.Frame) protocol.Frame {
		var request protocol.ReadDir
		_ = json.Unmarshal(call.Meta, &request)
		entry := protocol.Entry{Name: append(request.After, 'a'), Mode: unix.S_IFDIR}
		if len(entry.Name) > 1 {
			entry.Mode, entry.Target = unix.S_IFLNK, target
		}
		meta, _ := json.Marshal(protocol.ReadDirReply{Entries: []protocol.Entry{entry}, More: len(entry.Name) <= count})
		*served += len(entry.Target)
		return protocol.Frame{Meta: meta}
	}
}

func TestAListingThatNeverEndsIsRefused(t *testing.T) {
	const pageSize = 5000
	served := 0
	_, err := connectTo(t, func(protocol.Frame) protocol.Frame {
		page := []byte(`{"more":true,"entries":[`)
		for range pageSize {
			served++
			page = fmt.Appendf(page, `{"name":%q},`, base64.StdEncoding.EncodeToString(fmt.Appendf(nil, "%09d", served)))
		}
		return protocol.Frame{Meta: append(page[:len(page)-1], "]}"...)}
	}).ReadDir(t.Context(), "/")
	require.ErrorContains(t, err, "more than 100000 entries")
	require.Equal(t, maxDirEntries+pageSize, served)
}

func TestFoldersThatNeverEndAreRefused(t *testing.T) {
	served := 0
	require.ErrorContains(t, connectTo(t, pagesOf(0, &served)).ReadArchive(t.Context(), "/", io.Discard), "64 levels deep")
	// Each listing fits in the room that is left, but the listings of a few levels together do not.
	const room = 2 << 20
	err := connectTo(t, pagesOf(1, &served)).archiveFolder(t.Context(), tar.NewWriter(io.Discard), "/", "", 0, maxHeldListings-room)
	require.ErrorContains(t, err, "over 128 MiB")
	require.Less(t, served, room+protocol.MaxMeta)
}

func TestAChangeThatNeverEndsIsRefused(t *testing.T) {
	served := 0
	err := connectTo(t, func(protocol.Frame) protocol.Frame {
		served += 1000
		return protocol.Frame{Meta: []byte("{}"), Data: make([]byte, 1000)}
	}).Watch(t.Context(), "/", false, func(api.Event) error { return nil })
	require.ErrorContains(t, err, "a change cannot be read")
	require.Less(t, served, 20<<10)
}
