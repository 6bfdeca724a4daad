package mcp

import (
	"bytes"
	"encoding/base64"
	"image"
	"image/png"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func pngOfWidth(t *testing.T, width int) []byte {
	t.Helper()
	var file bytes.Buffer
	require.NoError(t, png.Encode(&file, image.NewGray(image.Rect(0, 0, width, 1))))
	return file.Bytes()
}

// shown returns the text and the images of a result that displayed these figures.
func shown(figures ...[]byte) (string, content) {
	var result api.CodeResult
	for i, figure := range figures {
		result.Results = append(result.Results,
			api.Display{Index: i, Mime: "text/plain", Data: "<Figure>"},
			api.Display{Index: i, Mime: "image/png", Data: base64.StdEncoding.EncodeToString(figure)})
	}
	all := new(codeOutput).content(result)
	return all[0].(*sdk.TextContent).Text, all[1:]
}

func TestOnlyAFewImagesAreReturned(t *testing.T) {
	figure := pngOfWidth(t, 1)
	report, images := shown(figure, figure, figure, figure, figure)
	require.Len(t, images, maxImages)
	assert.Equal(t, &sdk.ImageContent{MIMEType: "image/png", Data: figure}, images[0])
	assert.Contains(t, report, "[Image 4]\n[An image was left out: a call returns at most 4.")
	assert.NotContains(t, report, "<Figure>")
}

func TestARejectedImageIsDescribed(t *testing.T) {
	small := pngOfWidth(t, 1)
	for reason, figure := range map[string][]byte{
		"over 16 MiB":    append(pngOfWidth(t, 1), make([]byte, maxSourceBytes)...),
		"65537×1 pixels": pngOfWidth(t, maxSourceSide+1),
		"damaged":        small[:len(small)-20],
		"not a PNG":      []byte("text"),
	} {
		report, images := shown(figure)
		assert.Empty(t, images, reason)
		assert.Contains(t, report, reason)
	}
}

func TestAScaledFigureSaysSo(t *testing.T) {
	report, images := shown(pngOfWidth(t, maxImageSide+1))
	assert.Len(t, images, 1)
	assert.Contains(t, report, "[Image 1, scaled down from 2001×1 to 2000×1 pixels]")
}

func TestATableComesOnceAsText(t *testing.T) {
	result := api.CodeResult{Results: []api.Display{{Mime: "text/html", Data: "<table>"}, {Mime: "text/plain", Data: "a b"}}}
	assert.Equal(t, text("result:\na b\n"), new(codeOutput).content(result))
}
