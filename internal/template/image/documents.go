package image

import (
	"fmt"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
)

const maxConfig = 16 << 20

// checkDocuments comes before a registry's manifest and configuration are decoded. The library reads as much of the latter as the former says.
func checkDocuments(oci v1.Image) error {
	if err := checkDocument(oci.RawManifest()); err != nil {
		return err
	}
	manifest, err := oci.Manifest()
	if err != nil {
		return err
	} else if size := manifest.Config.Size; size < 0 || size > maxConfig {
		return api.Invalid("image", fmt.Sprintf("its configuration has no size, or is over %d MiB", maxConfig>>20), "Build the image again, with large data in files.")
	}
	return checkDocument(oci.RawConfigFile())
}

func checkDocument(text []byte, unread error) error {
	if unread != nil {
		return unread
	} else if err := bounded.CheckJSON(text, bounded.MaxValues); err != nil {
		return api.Invalid("image", err.Error(), "Build the image again, with large data in files.")
	}
	return nil
}
