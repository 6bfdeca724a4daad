package server

import (
	"path/filepath"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/template/image"
)

// hostPolicy checks the fields of a request that would make the host use its own files or network: images and git remotes.
type hostPolicy struct {
	// local and imageDir are those of Options.
	local    bool
	imageDir string
	// clustered says that this server is a gateway. It has no image files, so the node that has a file checks its name.
	clustered bool
}

// decodeWithImage decodes a request, and checks that the caller may use the image that it names. name points into the request.
func (p hostPolicy) decodeWithImage(x *exchange, request any, name *string) error {
	err := x.decode(request)
	if err == nil && !p.local && !p.clustered {
		*name, err = image.Admit(p.imageDir, *name)
	}
	return err
}

// decodeWithOutputs decodes a request, and checks its outputs. outputs points into the request.
func (p hostPolicy) decodeWithOutputs(x *exchange, request any, outputs *[]api.Output) error {
	if err := x.decode(request); err != nil {
		return err
	}
	return p.admitOutputs(x, *outputs...)
}

// admitOutputs refuses a git remote that this caller may not make the host push to.
func (p hostPolicy) admitOutputs(x *exchange, outputs ...api.Output) error {
	for _, output := range outputs {
		switch {
		case output.Git == nil:
		// The code in a sandbox may have the sandbox's token. A push by the host would let that code get around its allowlist.
		case x.bySandbox:
			return api.NewError(api.CodeForbidden, "the request was refused", "a sandbox's token cannot name a git remote",
				"Give the outputs when the sandbox is created, or use an API key.")
		case filepath.IsAbs(strings.TrimSpace(output.Git.Remote)) && !p.local:
			return api.Invalid("git remote", "it is a path, which a server accepts only on its Unix socket", "Give a URL.")
		}
	}
	return nil
}
