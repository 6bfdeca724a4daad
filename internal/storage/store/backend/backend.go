// Package backend keeps the chunk store's objects by name, on a disk or in S3.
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
	// Put replaces an object atomically. Once Put returns, the object survives a crash of the host.
	Put(ctx context.Context, name string, data []byte) error
	// Create is like Put, but if the object exists, it changes nothing and returns fs.ErrExist.
	Create(ctx context.Context, name string, data []byte) error
	// Get reads an object.
	Get(ctx context.Context, name string) ([]byte, error)
	// Stat describes an object.
	Stat(ctx context.Context, name string) (Object, error)
	// Delete removes an object, if it is there. It works on a full disk.
	Delete(ctx context.Context, name string) error
	// Erase is like Delete, but the removal survives a crash. Where possible, it also overwrites the content.
	Erase(ctx context.Context, name string) error
	// List describes the objects below a folder, in no particular order.
	List(ctx context.Context, folder string, each func(Object) error) error
}

// MaxObject bounds the size of an object, since an object is read into memory whole.
const MaxObject = 256 << 20

// Object describes a stored object.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
	// Version changes whenever the content does.
	Version string
}

// Open returns the backend at a location, which is s3://BUCKET/PREFIX or a folder.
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
