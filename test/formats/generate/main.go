// Command generate writes the samples of a release. Run it from the module's root: go run ./test/formats/generate RELEASE
package main

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	"mitos.run/mitos/test/formats"
	"mitos.run/mitos/test/testbed"
)

func main() {
	if len(os.Args) != 2 || !regexp.MustCompile(`^\d[\w.-]*$`).MatchString(os.Args[1]) {
		fmt.Fprintln(os.Stderr, "Give the release's name, such as 0.2.0.")
		os.Exit(2)
	}
	if err := generate(context.Background(), filepath.Join("test/formats/testdata", os.Args[1])); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// generator writes samples into the folder out. It prepares them in the bed's scratch folder.
type generator struct {
	*testbed.Bed
	ctx   context.Context
	out   string
	facts formats.Facts
}

// failure is the panic with which check and must end the run. Almost no step could continue after an earlier step has failed.
type failure struct{ error }

func check(err error) { stopOn(err) }

func must[T any](value T, err error) T {
	stopOn(err)
	return value
}

func stopOn(err error) {
	if _, file, line, _ := runtime.Caller(2); err != nil {
		panic(failure{fmt.Errorf("%s:%d: %w", filepath.Base(file), line, err)})
	}
}

func generate(ctx context.Context, out string) (err error) {
	if err := os.Mkdir(out, 0o755); err != nil {
		return fmt.Errorf("samples are written once, from the module's root, and never again: %w", err)
	}
	defer func() {
		switch stopped := recover().(type) {
		case nil:
		case failure:
			err = errors.Join(stopped, os.RemoveAll(out))
		default:
			panic(stopped)
		}
	}()
	g := &generator{Bed: must(testbed.Prepare(ctx, "shell")), ctx: ctx, out: must(filepath.Abs(out))}
	defer g.Close()
	g.home()
	g.encryptedSnapshot()
	g.diskStore()
	g.records()
	g.agent()
	g.objects()
	g.guestFiles()
	g.writeJSON("facts.json", g.facts)
	g.write("versions.txt", []byte(strings.Join(must(formats.Versions(".")), "\n")+"\n"))

	var sums []byte
	check(fs.WalkDir(os.DirFS(out), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(must(os.ReadFile(filepath.Join(out, name)))), name)
		}
		return err
	}))
	g.write("SHA256SUMS", sums)
	fmt.Printf("Add this line to the map `released` in test/formats/guard_test.go:\n%q: \"%x\",\n", filepath.Base(out), sha256.Sum256(sums))
	return nil
}

func (g *generator) write(name string, content []byte) {
	check(os.WriteFile(filepath.Join(g.out, name), content, 0o644))
}

func (g *generator) writeJSON(name string, value any) {
	g.write(name, append(must(json.MarshalIndent(value, "", "  ")), '\n'))
}

func (g *generator) folder() string { return must(os.MkdirTemp(g.Scratch, "")) }

// pack stores a folder as a tar archive, which keeps what git would lose: holes, hard links, modes and times.
func (g *generator) pack(name, dir string) {
	run(exec.CommandContext(g.ctx, "tar", "--sparse", "--sort=name", "--owner=0", "--group=0", "--numeric-owner", "--use-compress-program=gzip -9n",
		"-cf", filepath.Join(g.out, name+".tar.gz"), "-C", dir, "."))
}

func run(cmd *exec.Cmd) {
	if output, err := cmd.CombinedOutput(); err != nil {
		check(fmt.Errorf("%s: %w\n%s", cmd, err, output))
	}
}
