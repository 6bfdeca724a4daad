package image

import (
	"fmt"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/bounded"
)

const maxConfig = 16 << 20

// checkDocuments limits the size of an image's manifest and configuration. Call it before they are decoded,
// because the library reads as many bytes of configuration as the manifest claims.
func checkDocuments(oci v1.Image) error {
	if err := checkDocument(oci.RawManifest()); err != nil {
		return err
	}
	manifest, err := oci.Manifest()
	if err != nil {
		return err
	} else if size := manifest.Config.Size; size < 0 || size > maxConfig {
		return api.Invalid("image", fmt.Sprintf("its configuration has no size, or is over %d MiB", maxConfig>>20), "Build the image again, and keep large data in files, not in its configuration.")
	}
	return checkDocument(oci.RawConfigFile())
}

func checkDocument(text []byte, readErr error) error {
	if readErr != nil {
		return readErr
	} else if err := bounded.CheckJSON(text, bounded.MaxValues); err != nil {
		return api.Invalid("image", err.Error(), "Build the image again, and keep large data in files, not in its configuration.")
	}
	return nil
}
