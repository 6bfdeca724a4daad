package agent

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// stdio is a tool's standard input and output.
type stdio struct {
	in  *bufio.Reader
	out *bufio.Writer
}

// RunTool runs one of the agent's tools. The arguments are the tool's name and its request, as protocol.ToolProgram describes.
func RunTool(args []string) error {
	if os.Args[0] == modprobePath {
		return modprobe(args)
	}
	tools := map[string]func(string, stdio) error{
		protocol.ToolPack: tool(pack), protocol.ToolUnpack: tool(unpack), protocol.ToolChanges: tool(changes), protocol.ToolEdits: tool(edits),
		protocol.ToolStage: tool(stage), protocol.ToolPackStaged: tool(packStaged), protocol.ToolRelay: tool(relay),
		protocol.ToolMount: tool(mountStep), protocol.ToolUnmount: tool(unmountStep),
	}
	// Refuse to run outside a guest, where a tool could kill processes and overwrite files.
	if _, err := os.Lstat(initramfsLink); err != nil || len(args) != 2 || tools[args[0]] == nil {
		return errors.New("mitos-agent runs only as a guest's init; use `mitos` or `forkd`")
	}
	for _, pipe := range []*os.File{os.Stdin, os.Stdout} {
		_, _ = unix.FcntlInt(pipe.Fd(), unix.F_SETPIPE_SZ, 4*protocol.MaxData) // a larger pipe is only an optimisation
	}
	std := stdio{bufio.NewReaderSize(os.Stdin, protocol.MaxData), bufio.NewWriterSize(os.Stdout, protocol.MaxData)}
	if err := tools[args[0]](args[1], std); err != nil {
		return err
	}
	return std.out.Flush()
}

func tool[Request any](run func(Request, stdio) error) func(string, stdio) error {
	return func(argument string, std stdio) error {
		var request Request
		if err := json.Unmarshal([]byte(argument), &request); err != nil {
			return err
		}
		return run(request, std)
	}
}
