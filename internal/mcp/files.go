package mcp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

func (s *server) addFileTools() {
	addTool(s, &sdk.Tool{
		Name: "read_file", Title: "Read a file", Annotations: reads(),
		Description: "Read a file in a sandbox. Long text is returned a page at a time, with the offset of the next page. " +
			"A PNG, JPEG or GIF is returned as an image. Other binary files are only described.",
	}, (*call).readFile)
	addTool(s, &sdk.Tool{
		Name: "write_file", Title: "Write a file", Annotations: overwrites(),
		Description: "Write a text file in a sandbox. It replaces any file of that name, and creates missing folders.",
	}, (*call).writeFile)
	addTool(s, &sdk.Tool{
		Name: "list_files", Title: "List a folder", Annotations: reads(),
		Description: "List one folder in a sandbox, sorted by name, with each entry's type, mode and size in bytes.",
	}, (*call).listFiles)
}

type fileInput struct {
	target
	Path string `json:"path" jsonschema:"A path in the sandbox. A relative path starts from the default working directory of commands, and ~ is the home folder."`
}

type readInput struct {
	fileInput
	Offset ordinal `json:"offset,omitempty" jsonschema:"The first line to return, counted from 1."`
	Limit  count   `json:"limit,omitempty" jsonschema:"The most lines to return. The default is as many as fit."`
}

func (c *call) readFile(ctx context.Context, in readInput) (content, error) {
	sandbox, path, err := c.locate(ctx, in.Sandbox, in.Path)
	if err != nil {
		return nil, err
	}
	// Closing the pipe stops the download, so a file is fetched only as far as it is read.
	download, sink := io.Pipe()
	defer download.Close()
	go func() { sink.CloseWithError(sandbox.ReadFile(ctx, path, sink)) }()

	file := bufio.NewReaderSize(download, maxText)
	start, err := file.Peek(maxText)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if !isBinary(start) {
		page, err := readPage(file, int(in.Offset), int(in.Limit))
		return text(page), err
	}
	switch kind := http.DetectContentType(start); kind {
	case "image/png", "image/jpeg", "image/gif":
		return readImage(file)
	default:
		// Stat does not follow links, so the size is known only if the path is a regular file.
		if entry, err := sandbox.Stat(ctx, path); err == nil && entry.Type == "file" {
			kind += fmt.Sprintf(", %d bytes", entry.Size)
		}
		return text(fmt.Sprintf("[A binary file: %s. Inspect it with exec or run_code.]", kind)), nil
	}
}

func readImage(file io.Reader) (content, error) {
	data, err := io.ReadAll(io.LimitReader(file, maxSourceBytes+1))
	if err != nil {
		return nil, err
	}
	switch picture, note, refusal := imageOf(data); {
	case refusal != nil:
		return text(leftOut(refusal)), nil
	case note != "":
		return append(text("[The image was "+note+".]"), picture), nil
	default:
		return content{picture}, nil
	}
}

type writeInput struct {
	fileInput
	Content string `json:"content" jsonschema:"The file's whole text."`
}

func (c *call) writeFile(ctx context.Context, in writeInput) (content, error) {
	sandbox, path, err := c.locate(ctx, in.Sandbox, in.Path)
	if err != nil {
		return nil, err
	}
	return text(fmt.Sprintf("Wrote %d bytes.", len(in.Content))), sandbox.WriteFile(ctx, path, strings.NewReader(in.Content), 0)
}

type folderInput struct {
	target
	Path   string  `json:"path,omitempty" jsonschema:"A folder in the sandbox. The default is the working directory of commands."`
	Offset ordinal `json:"offset,omitempty" jsonschema:"The first entry to show, counted from 1."`
}

func (c *call) listFiles(ctx context.Context, in folderInput) (content, error) {
	sandbox, path, err := c.locate(ctx, in.Sandbox, in.Path)
	if err != nil {
		return nil, err
	}
	entries, err := sandbox.ReadDir(ctx, cmp.Or(path, "."))
	return text(listing(entries, in.Offset)), err
}

// listing formats a folder's entries, one to a line. Names are quoted, since a name may contain a newline.
func listing(entries []api.DirEntry, first ordinal) string {
	if int(first) > len(entries) {
		return fmt.Sprintf("[The folder has %d entries.]", len(entries))
	}
	var lines strings.Builder
	next := int(first)
	for _, entry := range entriesFrom(entries, first) {
		line := fmt.Sprintf("%.10s %04o %d %.255q", entry.Type, entry.Mode, entry.Size, entry.Name)
		if entry.Target != "" {
			line += fmt.Sprintf(" -> %.1024q", entry.Target)
		}
		if lines.Len()+len(line) >= maxText {
			break
		}
		lines.WriteString(line + "\n")
		next++
	}
	if next <= len(entries) {
		fmt.Fprintf(&lines, "[%d of %d entries follow. Go on with offset=%d.]", len(entries)-next+1, len(entries), next)
	}
	return lines.String()
}
