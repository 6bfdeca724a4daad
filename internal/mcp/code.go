package mcp

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"mitos.run/mitos/api"
)

const codeOutputAdvice = "To see them, print less at a time, or write to a file and use read_file."

func (s *server) addCodeTool() {
	addTool(s, &sdk.Tool{
		Name: "run_code", Title: "Run code", Annotations: runsAnything(),
		Description: "Run code in a sandbox's interpreter, like a notebook cell: variables and imports are kept for the next call. " +
			"It returns what was printed, the value of the last expression, any traceback, and matplotlib figures as images. " +
			"Top-level await works. Long output is cut to its start and its end.",
	}, (*call).runCode)
}

type codeInput struct {
	target
	Code     string   `json:"code" jsonschema:"The source to run."`
	Language language `json:"language,omitempty" jsonschema:"Each language has its own variables. javascript needs an image with Node."`
	Timeout  seconds  `json:"timeout_seconds,omitempty" jsonschema:"After this many seconds, the code is interrupted. Variables are kept."`
}

func (c *call) runCode(ctx context.Context, in codeInput) (content, error) {
	sandbox, err := c.sandbox(ctx, in.Sandbox)
	if err != nil {
		return nil, err
	}
	request := api.CodeRequest{Code: in.Code, CodeContext: api.CodeContext{Language: string(in.Language)}, TimeoutMS: in.Timeout.milliseconds()}
	var output codeOutput
	started := time.Now()
	result, err := sandbox.RunCode(ctx, request, output.take)
	if err != nil {
		return nil, err
	}
	if result.Error != nil {
		output.note = networkNote(ctx, sandbox, started)
	}
	return output.content(result), nil
}

// codeOutput gathers what one run_code call prints and displays.
type codeOutput struct {
	stdout, stderr, results excerpt
	images                  content
	note                    string
}

func (c *codeOutput) take(event api.Event) (err error) {
	switch event.Type {
	case api.EventStdout:
		_, err = c.stdout.Write(event.Data)
	case api.EventStderr:
		_, err = c.stderr.Write(event.Data)
	}
	return err
}

func (c *codeOutput) content(result api.CodeResult) content {
	forms := map[string]string{}
	for i, display := range result.Results {
		forms[display.Mime] = display.Data
		if last := i == len(result.Results)-1; last || result.Results[i+1].Index != display.Index {
			fmt.Fprintln(&c.results, c.show(forms))
			clear(forms)
		}
	}
	report := section("stdout", c.stdout.text(codeOutputAdvice)) + section("stderr", c.stderr.text(codeOutputAdvice)) + section("result", c.results.text(codeOutputAdvice))
	if raised := result.Error; raised != nil {
		report += section("error", shorten(raised.Name+": "+raised.Value+"\n"+raised.Traceback, "The rest is not kept."))
	}
	return append(text(cmp.Or(report+c.note, "The code ran, and had no output.")), c.images...)
}

// show takes one displayed value in several MIME types, and picks the type that suits a model best.
// It returns the text for the result. For an image that text is a placeholder, and the image is added to c.images.
func (c *codeOutput) show(forms map[string]string) string {
	encoded := cmp.Or(forms["image/png"], forms["image/jpeg"], forms["image/gif"])
	switch {
	case encoded == "" && forms["image/svg+xml"] != "":
		return "[An SVG image was left out. Show it as a PNG.]"
	case encoded == "":
		return cmp.Or(forms["text/markdown"], forms["text/plain"], forms["application/json"], forms["text/html"], "[Something with no text form was left out.]")
	case len(c.images) == maxImages:
		return fmt.Sprintf("[An image was left out: a call returns at most %d. Show it in another call.]", maxImages)
	}
	data, _ := base64.StdEncoding.DecodeString(encoded) // invalid base64 then fails as an invalid image
	picture, note, err := imageOf(data)
	if err != nil {
		return leftOut(err)
	}
	c.images = append(c.images, picture)
	if note != "" {
		return fmt.Sprintf("[Image %d, %s]", len(c.images), note)
	}
	return fmt.Sprintf("[Image %d]", len(c.images))
}
