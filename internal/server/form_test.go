package server

import (
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

const formType = "multipart/form-data; boundary=b"

func formPart(field, name, content string) string {
	return "--b\r\nContent-Disposition: form-data; name=\"" + field + "\"; filename=\"" + name + "\"\r\n\r\n" + content + "\r\n"
}

func TestAFormStreamsFilesOfAnySize(t *testing.T) {
	large := strings.Repeat("x", 4*maxPartHeaders)
	form := NewForm(strings.NewReader(formPart("other", "skipped", large)+formPart("file", "a/b", large)+formPart("file", "c", "")+"--b--\r\n"), formType)
	for _, want := range [][2]string{{"a/b", large}, {"c", ""}} {
		name, content, err := form.NextFile()
		require.NoError(t, err)
		got, err := io.ReadAll(content)
		require.NoError(t, err)
		require.Equal(t, want, [2]string{name, string(got)})
	}
	_, _, err := form.NextFile()
	require.ErrorIs(t, err, io.EOF)
}

func TestAPartsHeadersAreReadNoFurtherThanTheirLimit(t *testing.T) {
	source := &fuzztest.Flood{Head: "--b\r\nName: ", Unit: "a"}
	_, _, err := NewForm(source, formType).NextFile()
	require.ErrorContains(t, err, "over 64 KiB")
	require.Equal(t, maxPartHeaders, source.Taken)
}
