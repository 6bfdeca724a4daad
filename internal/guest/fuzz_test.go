package guest

import (
	"archive/tar"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/util/bounded"
	"mitos.run/mitos/test/fuzztest"
	oci "mitos.run/mitos/test/ocitest"
)

// connectTo returns a client whose fake agent replies with answer. Hello and clean-up calls always succeed.
func connectTo(t *testing.T, answer func(call protocol.Frame) protocol.Frame) *Client {
	c := New(func(context.Context) (net.Conn, error) {
		host, agent := net.Pipe()
		go func() {
			defer agent.Close()
			for calls := protocol.NewReader(agent); ; {
				call, err := calls.Next()
				if err != nil {
					return
				}
				reply := protocol.Frame{Meta: []byte("{}")}
				if !slices.Contains([]protocol.Op{protocol.OpHello, protocol.OpClose, protocol.OpForget}, call.Op) {
					reply = answer(call)
				}
				reply.Op, reply.ID = cmp.Or(reply.Op, protocol.OpReply), call.ID
				wire, _ := reply.Encode()
				_, _ = agent.Write(wire) // the next read fails too
			}
		}()
		return host, nil
	})
	t.Cleanup(func() { c.Close(context.Canceled) })
	return c
}

// scripted replies to each call with the next line of a script: a JSON message, optionally followed by | and data.
// A line that begins with ! is an error reply. After the last line, every reply is an error.
func scripted(script string) func(protocol.Frame) protocol.Frame {
	return func(protocol.Frame) (reply protocol.Frame) {
		var line string
		line, script, _ = strings.Cut(cmp.Or(script, `!{"errno": 5}`), "\n")
		line, refused := strings.CutPrefix(line[:min(len(line), protocol.MaxData)], "!")
		meta, data, _ := strings.Cut(line, "|")
		reply.Meta, reply.Data = []byte(meta), []byte(data)
		if refused {
			reply.Op = protocol.OpError
		}
		return reply
	}
}

func requireCodedError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		require.NotEqual(t, api.CodeInternal, api.AsError(err).Code, "%v", err)
	}
}

func FuzzOutputReplies(f *testing.F) {
	f.Add(`{"from":[0,0],"length":[2,1]}|abc` + "\n" + `{"from":[5,1],"length":[1,0],"exit":{"code":1}}|d`)
	f.Add(`{"from":[9223372036854775807,0],"length":[1,0]}|a` + "\n" + `{"from":[-5,0],"length":[1,0]}|b`)
	f.Add(`{"length":[1,0]}|a` + "\n" + `{"from":[-9223372036854775808,0],"length":[1,0]}|b`)
	f.Fuzz(func(t *testing.T, script string) {
		reached := map[api.EventType]int64{}
		_, err := connectTo(t, scripted(script)).Follow(t.Context(), "p", api.Offsets{}, func(event api.Event) error {
			require.GreaterOrEqual(t, event.Offset, reached[event.Type], "no byte comes twice")
			require.Equal(t, event.Offset-reached[event.Type], event.Skipped)
			reached[event.Type] = event.Offset + int64(len(event.Data))
			require.Positive(t, reached[event.Type])
			return nil
		})
		requireCodedError(t, err)
	})
}

func FuzzFolderReplies(f *testing.F) {
	f.Add(`{"entries":[{"name":"YQ==","mode":33188,"size":2},{"name":"Yg==","mode":16877}],"more":true}
{"entries":[{"name":"Yw==","mode":41471,"target":"Lw=="}]}
{}
{}|hi
{"entries":[{"name":"Li4u","mode":33188}]}
!{"errno":2}`)
	f.Add(`{"entries":[{"name":"YQ==","mode":41471,"target":"Lw=="},{"name":"YQ==","mode":16877}]}` + "\n{}")
	f.Add(`{"entries":[{"name":"Li4=","mode":16877}]}` + "\n{}")
	f.Fuzz(func(t *testing.T, script string) {
		var packed bytes.Buffer
		failure := connectTo(t, scripted(script)).ReadArchive(t.Context(), "/d", &packed)
		types := map[string]byte{".": tar.TypeDir}
		for archive := tar.NewReader(&packed); ; {
			header, err := archive.Next()
			if err != nil {
				require.True(t, failure != nil || errors.Is(err, io.EOF), "a success is a whole archive")
				return
			}
			name := path.Clean(header.Name)
			require.True(t, filepath.IsLocal(name) && types[name] == 0 && types[path.Dir(name)] == tar.TypeDir, "%q is new, and lies in a folder", name)
			types[name] = header.Typeflag
		}
	})
}

func FuzzOtherReplies(f *testing.F) {
	drop := func(api.Event) error { return nil }
	calls := []func(context.Context, *Client) error{
		func(ctx context.Context, c *Client) error { _, err := c.Stat(ctx, "/a"); return err },
		func(ctx context.Context, c *Client) error { _, err := c.Processes(ctx); return err },
		func(ctx context.Context, c *Client) error { _, err := c.Vitals(ctx); return err },
		func(ctx context.Context, c *Client) error { _, err := c.Home(ctx, "user"); return err },
		func(ctx context.Context, c *Client) error { return c.Watch(ctx, "/a", true, drop) },
		func(ctx context.Context, c *Client) error {
			return c.WriteStdin(ctx, "p", strings.NewReader("input"), true)
		},
		func(ctx context.Context, c *Client) error {
			_, err := c.Run(ctx, Command{Stdin: []byte("input")}, drop)
			return err
		},
		func(ctx context.Context, c *Client) error {
			if _, err := c.AttachProcess(ctx, "p", []byte("input"), drop); !errors.Is(err, ErrNoProcess) {
				return err
			}
			return nil
		},
	}
	for which, script := range []string{
		`{"name":"YQ==","mode":33188,"attributes":{"a":"b"}}`, `{"processes":[{"id":"p","argv":["a"],"exit":{"code":1}},null]}`, `{"busy":-1}`, `{"path":"Li4="}`,
		"{}\n" + `{"ended":true}|{"op":"write","path":"YQ=="}`, `{"written":-1}` + "\n" + `{"written":99}`,
		"{}\n{}\n" + `{"pid":1}` + "\n" + `{"exit":{}}`, `{"written":2,"from":[3,4]}` + "\n" + `!{"errno":32}`,
	} {
		f.Add(uint8(which), script)
	}
	f.Fuzz(func(t *testing.T, which uint8, script string) {
		fuzztest.Within(t, 1<<20+1000*len(script), func() {
			requireCodedError(t, calls[int(which)%len(calls)](t.Context(), connectTo(t, scripted(script))))
		})
	})
}

func FuzzMembersToTar(f *testing.F) {
	linked := oci.Link("d/b", "d/a")
	linked.PAXRecords = map[string]string{extendedRecord + "user.a": "1", SingleFileRecord: "1"}
	var members bytes.Buffer
	require.NoError(f, tarToMembers(bytes.NewReader(oci.Tar(f, oci.Dir("d", 0o755), oci.File("d/a", 0o644, "text"), linked, oci.Symlink("c", "/"))), &members))
	require.NoError(f, protocol.Member{Name: "gone", Attributes: protocol.Attributes{Flags: protocol.Removed}}.Encode(&members))
	f.Add(members.Bytes())
	f.Fuzz(func(t *testing.T, stream []byte) {
		var packed bytes.Buffer
		if membersToTar(bytes.NewReader(stream), &packed) != nil {
			return
		}
		require.LessOrEqual(t, packed.Len(), 1024+100*len(stream))
		require.NoError(t, tarToMembers(&packed, io.Discard), "what was written can be read")
	})
}

func FuzzTarToMembers(f *testing.F) {
	f.Add(oci.Tar(f, oci.File("../../a", 0o644, "text"), oci.Link("/b", "../a"), oci.Dir(".", 0o755)))
	f.Fuzz(func(t *testing.T, archive []byte) {
		// A sparse file may be of any size.
		members := bounded.Buffer{Limit: 1 << 20}
		if tarToMembers(bytes.NewReader(archive), &members) != nil {
			return
		}
		for stream := bytes.NewBuffer(members.Bytes); stream.Len() > 0; {
			m, err := protocol.DecodeMember(stream)
			if err != nil {
				require.ErrorContains(t, err, "out of range")
				return
			}
			require.True(t, filepath.IsLocal(m.Name), m.Name)
			require.Len(t, stream.Next(int(m.Size)), int(m.Size))
		}
	})
}
