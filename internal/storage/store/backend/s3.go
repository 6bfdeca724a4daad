package backend

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"mitos.run/mitos/api"
)

const (
	s3Scheme = "s3://"
	s3Remedy = "Check the bucket, and AWS_ENDPOINT_URL, AWS_REGION, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY in the daemon's environment."
)

// s3 is a Backend in an S3 bucket.
type s3 struct {
	client         *minio.Client
	bucket, prefix string
}

func openS3(ctx context.Context, location string) (Backend, error) {
	bucket, prefix, _ := strings.Cut(strings.TrimPrefix(location, s3Scheme), "/")
	endpoint, err := url.Parse(cmp.Or(setting("AWS_ENDPOINT_URL_S3"), setting("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com"))
	// The error quotes neither the location nor the endpoint, since what precedes an @ is a secret.
	if err != nil || endpoint.Host == "" || endpoint.User != nil || strings.Contains(bucket, "@") {
		return nil, api.Invalid("store", "its location or AWS_ENDPOINT_URL is not a URL, or holds a password", s3Remedy)
	}
	client, err := minio.New(endpoint.Host, &minio.Options{
		Secure: endpoint.Scheme != "http", Region: cmp.Or(setting("AWS_REGION"), setting("AWS_DEFAULT_REGION")), MaxRetries: 5,
		Creds: credentials.NewChainCredentials([]credentials.Provider{
			&credentials.Static{Value: credentials.Value{
				AccessKeyID: setting("AWS_ACCESS_KEY_ID"), SecretAccessKey: setting("AWS_SECRET_ACCESS_KEY"), SessionToken: setting("AWS_SESSION_TOKEN"),
				SignerType: credentials.SignatureV4,
			}},
			&credentials.FileAWSCredentials{}, &credentials.IAM{},
		}),
	})
	if err != nil {
		return nil, api.Invalid("store", err.Error(), s3Remedy)
	}
	b := &s3{client, bucket, strings.Trim(prefix, "/")}
	return b, b.List(ctx, Unfinished, func(Object) error { return nil })
}

func setting(name string) string { return strings.TrimSpace(os.Getenv(name)) }

func (b *s3) key(name string) string { return path.Join(b.prefix, name) }

func (b *s3) explain(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case minio.ToErrorResponse(err).Code == minio.NoSuchKey:
		return fmt.Errorf("%s: %w", minio.ToErrorResponse(err).Key, fs.ErrNotExist)
	case minio.ToErrorResponse(err).Code == minio.PreconditionFailed:
		return fs.ErrExist
	}
	return api.NewError(api.CodeUnreachable, "cannot use the store "+s3Scheme+path.Join(b.bucket, b.prefix), err.Error(), s3Remedy)
}

func (b *s3) Put(ctx context.Context, name string, data []byte) error {
	return b.put(ctx, name, data, minio.PutObjectOptions{})
}

func (b *s3) Create(ctx context.Context, name string, data []byte) error {
	var options minio.PutObjectOptions
	options.SetMatchETagExcept("*")
	return b.put(ctx, name, data, options)
}

func (b *s3) put(ctx context.Context, name string, data []byte, options minio.PutObjectOptions) error {
	options.DisableMultipart, options.DisableContentSha256, options.SendContentMd5 = true, true, true
	_, err := b.client.PutObject(ctx, b.bucket, b.key(name), bytes.NewReader(data), int64(len(data)), options)
	return b.explain(ctx, err)
}

func (b *s3) Get(ctx context.Context, name string) ([]byte, error) {
	object, err := b.client.GetObject(ctx, b.bucket, b.key(name), minio.GetObjectOptions{})
	if err != nil {
		return nil, b.explain(ctx, err)
	}
	defer object.Close()
	data, err := io.ReadAll(io.LimitReader(object, MaxObject+1))
	if len(data) > MaxObject {
		return nil, tooLarge(name)
	}
	return data, b.explain(ctx, err)
}

func (b *s3) Stat(ctx context.Context, name string) (Object, error) {
	info, err := b.client.StatObject(ctx, b.bucket, b.key(name), minio.StatObjectOptions{})
	return Object{name, info.Size, info.LastModified, info.ETag}, b.explain(ctx, err)
}

func (b *s3) Delete(ctx context.Context, name string) error {
	return b.explain(ctx, b.client.RemoveObject(ctx, b.bucket, b.key(name), minio.RemoveObjectOptions{}))
}

func (b *s3) Erase(ctx context.Context, name string) error { return b.Delete(ctx, name) }

func (b *s3) List(ctx context.Context, folder string, each func(Object) error) error {
	below := b.key(folder) + "/"
	for info := range b.client.ListObjectsIter(ctx, b.bucket, minio.ListObjectsOptions{Prefix: below, Recursive: true}) {
		if info.Err != nil {
			return b.explain(ctx, info.Err)
		}
		if err := each(Object{path.Join(folder, strings.TrimPrefix(info.Key, below)), info.Size, info.LastModified, info.ETag}); err != nil {
			return err
		}
	}
	// A cancelled iterator ends without an error, and a partial list must never pass for a whole list.
	return context.Cause(ctx)
}
