// Package backend keeps named objects, on a disk or in S3.
package backend

import (
	"context"
	"path/filepath"
	"strings"
	"time"

	"mitos.run/mitos/api"
)

// Backend is safe for concurrent use, by any number of processes. A name is a clean relative path.
// A call on a missing object gives fs.ErrNotExist, unless it says otherwise.
type Backend interface {
	// Put replaces an object whole or not at all. Once it returns, the object outlives a crash of the host.
	Put(ctx context.Context, name string, data []byte) error
	// Create is Put that gives fs.ErrExist, and changes nothing, if the object is there.
	Create(ctx context.Context, name string, data []byte) error
	// Get reads an object.
	Get(ctx context.Context, name string) ([]byte, error)
	// Stat describes an object.
	Stat(ctx context.Context, name string) (Object, error)
	// Delete removes an object, if it is there. It works on a full disk.
	Delete(ctx context.Context, name string) error
	// Erase is Delete that outlives a crash, and that also overwrites the content where that can be done.
	Erase(ctx context.Context, name string) error
	// List describes the objects below a folder, in no particular order.
	List(ctx context.Context, folder string, each func(Object) error) error
}

// MaxObject bounds what is read into memory.
const MaxObject = 256 << 20

// Object describes something stored.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
	// Version changes whenever the content does.
	Version string
}

// Open takes s3://BUCKET/PREFIX or a folder.
func Open(ctx context.Context, location string) (Backend, error) {
	if strings.HasPrefix(location, s3Scheme) {
		return openS3(ctx, location)
	}
	if strings.Contains(location, "://") {
		return nil, api.Invalid("store", "it is a URL of an unknown kind", "Give s3://BUCKET/PREFIX, or a folder.")
	}
	dir, err := filepath.Abs(location)
	return Disk(dir), err
}
