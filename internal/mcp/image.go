package mcp

import (
	"bytes"
	"errors"
	"fmt"
	"image"
	_ "image/gif" // the formats that models take
	_ "image/jpeg"
	_ "image/png"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
)

// imageOf validates an image that a guest made. If a model's API refused the image, every later turn of the conversation would fail too.
func imageOf(data []byte) (*sdk.ImageContent, error) {
	if len(data) > maxImageBytes {
		return nil, fmt.Errorf("it is over %d KiB", maxImageBytes>>10)
	}
	size, format, err := image.DecodeConfig(bytes.NewReader(data))
	if err != nil {
		return nil, errors.New("it is not a PNG, JPEG or GIF")
	}
	if max(size.Width, size.Height) > maxImageSide {
		return nil, fmt.Errorf("it has %d×%d pixels, and a side may have at most %d", size.Width, size.Height, maxImageSide)
	}
	if _, _, err := image.Decode(bytes.NewReader(data)); err != nil {
		return nil, errors.New("it is damaged")
	}
	return &sdk.ImageContent{MIMEType: "image/" + format, Data: data}, nil
}

func leftOut(reason error) string {
	return fmt.Sprintf("[An image was left out: %v. Make a smaller PNG or JPEG of it.]", reason)
}
