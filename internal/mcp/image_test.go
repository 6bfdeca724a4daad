package mcp

import (
	"bytes"
	"image"
	"image/color"
	"image/gif"
	"image/jpeg"
	"image/png"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/test/fuzztest"
)

// fitted returns the image that a model is shown for a file, and its MIME type.
func fitted(t *testing.T, file []byte) (image.Image, string) {
	t.Helper()
	picture, _, err := imageOf(file)
	require.NoError(t, err)
	require.LessOrEqual(t, len(picture.Data), maxImageBytes)
	decoded, format, err := image.Decode(bytes.NewReader(picture.Data))
	require.NoError(t, err)
	require.Equal(t, "image/"+format, picture.MIMEType)
	return decoded, picture.MIMEType
}

func brightness(c color.Color) uint8 { return color.GrayModel.Convert(c).(color.Gray).Y }

func TestALargeImageIsScaledDown(t *testing.T) {
	tall := image.NewGray(image.Rect(0, 0, 30, 3000))
	var asPNG, asJPEG, asGIF bytes.Buffer
	require.NoError(t, png.Encode(&asPNG, tall))
	require.NoError(t, jpeg.Encode(&asJPEG, tall, nil))
	require.NoError(t, gif.Encode(&asGIF, tall, nil))
	for file, want := range map[*bytes.Buffer]string{&asPNG: "image/png", &asJPEG: "image/jpeg", &asGIF: "image/png"} {
		picture, mime := fitted(t, file.Bytes())
		assert.Equal(t, image.Pt(20, 2000), picture.Bounds().Size())
		assert.Equal(t, want, mime)
	}
}

func TestScalingKeepsThinLines(t *testing.T) {
	lined := image.NewGray(image.Rect(0, 0, 8*maxImageSide, 8))
	for at := 0; at < len(lined.Pix); at += 8 {
		lined.Pix[at] = 255
	}
	assert.InDelta(t, 255/8, brightness(scaleDown(lined, maxImageSide).At(1000, 0)), 2)
}

func TestAHeavyImageBecomesAJPEGOnWhite(t *testing.T) {
	noise := image.NewNRGBA(image.Rect(0, 0, 700, 700))
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise.Pix[100*noise.Stride:]) // the top stays transparent
	var file bytes.Buffer
	require.NoError(t, png.Encode(&file, noise))
	require.Greater(t, file.Len(), maxImageBytes)

	picture, mime := fitted(t, file.Bytes())
	assert.Equal(t, "image/jpeg", mime)
	assert.EqualValues(t, 255, brightness(picture.At(0, 0)))
}

func TestACostlyImageIsNotDecoded(t *testing.T) {
	var photo bytes.Buffer
	require.NoError(t, jpeg.Encode(&photo, image.NewGray(image.Rect(0, 0, 8, 8)), nil))
	for reason, file := range map[string][]byte{
		"8192×8192 pixels": []byte("GIF89a\x00\x20\x00\x20\x00\x00\x00"),
		"over 100 scans":   append(photo.Bytes(), bytes.Repeat([]byte("\xff\xda"), maxSourceScans)...),
	} {
		fuzztest.Within(t, 1<<20, func() {
			_, _, err := imageOf(file)
			assert.ErrorContains(t, err, reason)
		})
	}
}
