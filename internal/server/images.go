package server

import "mitos.run/mitos/internal/template/image"

// decodeWithImage decodes a request, and admits the image that is one of its fields. In a cluster, the node that has the file does that.
func (s *server) decodeWithImage(x *exchange, request any, name *string) error {
	err := x.decode(request)
	if err == nil && !s.Local && s.Delegate == nil {
		*name, err = image.Admit(s.ImageDir, *name)
	}
	return err
}
