package server

import (
	"fmt"
	"io"
	"math"
	"mime"
	"mime/multipart"
)

// maxPartHeaders bounds the headers of one part of a form. Package multipart alone would buffer 10 MiB of them for each request.
const maxPartHeaders = 64 << 10

// Form streams the files of a multipart form, which is how the dialects' clients upload.
type Form struct {
	source *io.LimitedReader
	parts  *multipart.Reader
	// part is the part that was opened last.
	part *multipart.Part
}

// NewForm returns the Form in a body. If the content type names no boundary, NextFile fails.
func NewForm(body io.Reader, contentType string) *Form {
	_, parameters, _ := mime.ParseMediaType(contentType)
	source := &io.LimitedReader{R: body}
	return &Form{source: source, parts: multipart.NewReader(source, parameters["boundary"])}
}

// NextFile returns the next field that is called "file". Its name keeps any folders. After the last file, the error is io.EOF.
func (f *Form) NextFile() (name string, content io.Reader, _ error) {
	for {
		if err := f.nextPart(); err != nil {
			return "", nil, err
		}
		if f.part.FormName() == "file" {
			// Part.FileName would leave out the folders.
			_, disposition, _ := mime.ParseMediaType(f.part.Header.Get("Content-Disposition"))
			return disposition["filename"], f.part, nil
		}
	}
}

func (f *Form) nextPart() (err error) {
	if f.part != nil {
		f.part.Close() // skips the rest of its content, which must not count as headers
	}
	f.source.N = maxPartHeaders
	f.part, err = f.parts.NextPart()
	if f.source.N == 0 {
		return fmt.Errorf("the headers of a part are over %d KiB", maxPartHeaders>>10)
	}
	f.source.N = math.MaxInt64
	return err
}
