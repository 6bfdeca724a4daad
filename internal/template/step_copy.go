package template

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"io/fs"

	mode "github.com/tonistiigi/dchapes-mode"

	"mitos.run/mitos/internal/guest"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/storage/filetree"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/template/recipe"
	"mitos.run/mitos/internal/util/pipe"
)

// archiveWriter writes a tar archive.
type archiveWriter func(io.Writer) error

// copy runs a COPY or ADD step.
func (w *worker) copy(action recipe.Copy) error {
	var parts []archiveWriter
	switch {
	case action.From != nil && action.Parents:
		for _, source := range action.Patterns {
			parts = append(parts, w.withParents(action.From, source, action.Exclude))
		}
	case action.From != nil && len(action.Exclude) > 0:
		parts = append(parts, selecting(w.fromStage(action.From, protocol.Pack{Patterns: action.Patterns, NoHardLinks: true}), "", action.Exclude, nil))
	case action.From != nil:
		parts = append(parts, w.fromStage(action.From, protocol.Pack{Patterns: action.Patterns}))
	}
	if action.From == nil || len(action.Sources) > 0 {
		parts = append(parts, w.fromSources(action.Sources...))
	}
	for _, write := range parts {
		if action.SymbolicMode != "" {
			write = changingModes(write, action.SymbolicMode)
		}
		err := pipe.Run(write, func(archive io.Reader) error {
			return w.machine.Unpack(w.ctx, protocol.Unpack{Path: action.Path, Owner: action.Owner, Mode: action.Mode}, archive)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// fromStage reads files from a finished stage, in a VM that stays until the last stage has run.
func (w *worker) fromStage(stage *recipe.Stage, request protocol.Pack) archiveWriter {
	return func(archive io.Writer) error {
		if w.sources[stage] == nil {
			built, _ := w.replayCached(stage)
			source, err := w.start(built)
			if err != nil {
				return err
			}
			w.sources[stage] = source
		}
		return w.sources[stage].Pack(w.ctx, request, archive)
	}
}

// withParents reads one source of COPY --parents from a stage.
func (w *worker) withParents(stage *recipe.Stage, source string, exclude []string) archiveWriter {
	root, pattern := recipe.SplitParents(source)
	pack := w.fromStage(stage, protocol.Pack{Patterns: []string{root}, Within: recipe.BeforeDoubleStar(pattern), NoHardLinks: true})
	return func(archive io.Writer) error {
		found := pattern == "" || recipe.HasWildcard(source)
		err := selecting(pack, pattern, exclude, func(name string) { found = found || name == pattern })(archive)
		if err == nil && !found {
			return guest.ToolError(fmt.Sprintf("%.200s: %v", source, fs.ErrNotExist))
		}
		return err
	}
}

// selecting leaves out the entries that a recipe.Selection does not select. If seen is set, it is called for every entry.
func selecting(write archiveWriter, include string, exclude []string, seen func(name string)) archiveWriter {
	return func(archive io.Writer) error {
		selection, err := recipe.NewSelection[*tar.Header](include, exclude)
		if err != nil {
			return err
		}
		return rewriteArchive(write, archive, func(header *tar.Header) ([]*tar.Header, error) {
			if seen != nil {
				seen(header.Name)
			}
			return selection.Next(header, header.Name, header.Typeflag == tar.TypeDir)
		})
	}
}

// changingModes applies a symbolic mode, such as +x, to each entry.
func changingModes(write archiveWriter, symbolic string) archiveWriter {
	return func(archive io.Writer) error {
		change, err := mode.ParseWithUmask(symbolic, 0)
		if err != nil {
			return err
		}
		return rewriteArchive(write, archive, func(header *tar.Header) ([]*tar.Header, error) {
			changed := change.Apply(header.FileInfo().Mode())
			header.Mode = int64(changed.Perm())
			for flag, bit := range map[fs.FileMode]int64{fs.ModeSetuid: 0o4000, fs.ModeSetgid: 0o2000, fs.ModeSticky: 0o1000} {
				if changed&flag != 0 {
					header.Mode |= bit
				}
			}
			return []*tar.Header{header}, nil
		})
	}
}

// rewriteArchive copies an archive, and replaces each header with those that rewrite returns. The last of them gets the entry's content.
func rewriteArchive(write archiveWriter, to io.Writer, rewrite func(*tar.Header) ([]*tar.Header, error)) error {
	return pipe.Run(write, func(from io.Reader) error {
		in, out, buffer := tar.NewReader(from), tar.NewWriter(to), make([]byte, 64<<10)
		for {
			header, err := in.Next()
			if err == io.EOF { //nolint:errorlint // a wrapped io.EOF is a failure, not the end
				return out.Close()
			} else if err != nil {
				return err
			}
			header.Format = tar.FormatPAX
			headers, err := rewrite(header)
			for i := 0; i < len(headers) && err == nil; i++ {
				err = out.WriteHeader(headers[i])
			}
			if err == nil && len(headers) > 0 {
				_, err = io.CopyBuffer(out, in, buffer)
			}
			if err != nil {
				return err
			}
		}
	})
}

// fromSources reads files from the chunk store.
func (w *worker) fromSources(sources ...recipe.Source) archiveWriter {
	return func(archive io.Writer) error { return w.writeSources(sources, archive) }
}

func (w *worker) writeSources(sources []recipe.Source, out io.Writer) error {
	archive := tar.NewWriter(out)
	for _, source := range sources {
		if source.Extract {
			if extracted, err := w.extract(source.Files, archive); err != nil {
				return err
			} else if extracted {
				continue
			}
		}
		err := source.Files.Read(w.ctx, w.Chunks, func(entry filetree.Entry, content io.WriterTo) error {
			header := entry.Header()
			if source.SingleFile {
				header.PAXRecords = map[string]string{guest.SingleFileRecord: "1"}
			}
			if err := archive.WriteHeader(header); err != nil {
				return err
			}
			_, err := content.WriteTo(archive)
			return err
		})
		if err != nil {
			return err
		}
	}
	return archive.Close()
}

// extract copies the members of an archive file to out. If the file is not an archive, it writes nothing and returns false.
func (w *worker) extract(file filetree.Tree, out *tar.Writer) (extracted bool, _ error) {
	err := pipe.Run(func(content io.Writer) error {
		return file.Read(w.ctx, w.Chunks, func(_ filetree.Entry, from io.WriterTo) error { _, err := from.WriteTo(content); return err })
	}, func(content io.Reader) error {
		plain, err := image.Decompress(content)
		for archive := tar.NewReader(plain); err == nil; {
			var header *tar.Header
			if header, err = archive.Next(); err != nil {
				break
			}
			extracted, header.Format = true, tar.FormatPAX
			if header.Typeflag == tar.TypeXGlobalHeader {
				continue
			} else if header.Typeflag == tar.TypeGNUSparse {
				header.Typeflag = tar.TypeReg
			}
			if err = out.WriteHeader(header); err == nil {
				_, err = io.Copy(out, archive)
			}
		}
		if !extracted || errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	return extracted, err
}
