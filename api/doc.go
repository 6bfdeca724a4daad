// Package api holds the types of the /v1 HTTP API and the OpenAPI document that describes it.
// The server and the Go client share these types, and the SDKs' wire types are generated from the document.
package api

import _ "embed"

// OpenAPI is the API's OpenAPI 3 document, as YAML.
//
//go:embed openapi.yaml
var OpenAPI []byte
