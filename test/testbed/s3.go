package testbed

import "testing"

// S3 serves an empty bucket on loopback. It returns a location for --store in that bucket, and the environment variables that reach it.
func S3(t *testing.T) (location string, env map[string]string) {
	t.Helper()
	endpoint := StartTool(t, "fakes3", "bucket").Ready
	return "s3://bucket/some/prefix", map[string]string{
		"AWS_ENDPOINT_URL_S3": endpoint, "AWS_REGION": "test", "AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_SESSION_TOKEN": "",
	}
}
