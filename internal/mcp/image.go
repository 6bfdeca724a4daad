package mcp

import (
	"bytes"
	"errors"
	"fmt"
	"image"
	_ "image/gif" // with JPEG and PNG, the formats that models take
	"image/jpeg"
	"image/png"
	"sync"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"golang.org/x/image/draw"
)

const jpegQuality = 85

// decoding lets only one image be decoded at a time, which bounds the memory that guests can make this program use.
var decoding sync.Mutex

// imageOf makes an image from a guest fit for a model. If a model's API refused the image, every later turn of the conversation
// would fail too. If the image had to be scaled down, the note says so.
func imageOf(data []byte) (_ *sdk.ImageContent, note string, _ error) {
	format, err := checkDecodable(data)
	if err != nil {
		return nil, "", err
	}
	decoding.Lock()
	defer decoding.Unlock()
	original, _, err := image.Decode(bytes.NewReader(data))
	if err != nil || original.Bounds().Empty() {
		return nil, "", errors.New("it is damaged")
	}
	size := original.Bounds().Size()
	if len(data) <= maxImageBytes && longSide(size) <= maxImageSide {
		return &sdk.ImageContent{MIMEType: "image/" + format, Data: data}, "", nil
	}
	for side := min(longSide(size), maxImageSide); ; side = side * 3 / 4 {
		scaled := scaleDown(original, side)
		if picture := encodeImage(scaled, format == "jpeg"); len(picture.Data) <= maxImageBytes {
			if shown := scaled.Bounds().Size(); shown != size {
				note = fmt.Sprintf("scaled down from %d×%d to %d×%d pixels", size.X, size.Y, shown.X, shown.Y)
			}
			return picture, note, nil
		}
	}
}

// checkDecodable returns an image's format, or an error if decoding it could take too much memory or time.
func checkDecodable(data []byte) (format string, _ error) {
	if len(data) > maxSourceBytes {
		return "", fmt.Errorf("it is over %d MiB", maxSourceBytes>>20)
	}
	size, format, err := image.DecodeConfig(bytes.NewReader(data))
	if err != nil {
		return "", errors.New("it is not a PNG, JPEG or GIF")
	}
	if max(size.Width, size.Height) > maxSourceSide || size.Width*size.Height > maxSourcePixels {
		return "", fmt.Errorf("it has %d×%d pixels, which is too many to scale down", size.Width, size.Height)
	}
	const startOfScan = "\xff\xda"
	if format == "jpeg" && bytes.Count(data, []byte(startOfScan)) > maxSourceScans {
		return "", fmt.Errorf("it has over %d scans", maxSourceScans)
	}
	return format, nil
}

func longSide(size image.Point) int { return max(size.X, size.Y) }

// scaleDown returns a copy of an image whose longer side has this many pixels.
// Each pass at most halves the image, so that every pixel counts. The library's finer filters need many times the image's memory.
func scaleDown(source image.Image, side int) *image.RGBA {
	full := source.Bounds().Size()
	for {
		next := max(side, (longSide(source.Bounds().Size())+1)/2)
		size := full.Mul(next).Div(longSide(full))
		scaled := image.NewRGBA(image.Rect(0, 0, max(size.X, 1), max(size.Y, 1)))
		draw.ApproxBiLinear.Scale(scaled, scaled.Bounds(), source, source.Bounds(), draw.Src, nil)
		if next == side {
			return scaled
		}
		source = scaled
	}
}

// encodeImage prefers PNG, which keeps text and lines sharp. It uses JPEG for a photo, or if the PNG is too large.
func encodeImage(picture *image.RGBA, photo bool) *sdk.ImageContent {
	var file bytes.Buffer
	if !photo && png.Encode(&file, picture) == nil && file.Len() <= maxImageBytes {
		return &sdk.ImageContent{MIMEType: "image/png", Data: file.Bytes()}
	}
	// JPEG would show what is transparent as black, which hides black text.
	onWhite := image.NewRGBA(picture.Bounds())
	draw.Draw(onWhite, onWhite.Bounds(), image.White, image.Point{}, draw.Src)
	draw.Draw(onWhite, onWhite.Bounds(), picture, image.Point{}, draw.Over)
	file.Reset()
	_ = jpeg.Encode(&file, onWhite, &jpeg.Options{Quality: jpegQuality}) // fails only for a side of 65,536 pixels or more
	return &sdk.ImageContent{MIMEType: "image/jpeg", Data: file.Bytes()}
}

func leftOut(reason error) string {
	return fmt.Sprintf("[An image was left out: %v. Make a smaller PNG or JPEG of it.]", reason)
}
