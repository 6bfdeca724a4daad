// Package deploy embeds the Kubernetes manifests, so that `mitos dev` works outside a checkout.
package deploy

import "embed"

// Files holds crds/, mitos.yaml and dev/.
//
//go:embed crds/*.yaml mitos.yaml dev/*.yaml
var Files embed.FS
