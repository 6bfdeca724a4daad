// Package hack embeds kind-config.yaml for `mitos dev`. The rest of this folder is scripts and tools for building and testing.
package hack

import _ "embed"

// KindConfig describes the cluster of `mitos dev up`.
//
//go:embed kind-config.yaml
var KindConfig string
