//go:build sdk

package sdk

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/config"
	awskms "github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/kms"
	"mitos.run/mitos/internal/storage/kms/kmstest"
	"mitos.run/mitos/test/testbed"
)

// TestAWSKMS tests the KMS client against moto, an independent implementation of AWS KMS.
// It is in this tier because moto is a Python package.
func TestAWSKMS(t *testing.T) {
	dir := t.TempDir()
	python := filepath.Join(dir, "venv", "bin", "python")
	run(t, dir, nil, "python3", "-m", "venv", "venv")
	run(t, dir, nil, python, "-m", "pip", "install", "--quiet", "moto==5.2.7", "flask", "flask-cors")
	address, err := testbed.FreeAddress()
	require.NoError(t, err)
	host, port, _ := net.SplitHostPort(address)
	server := exec.CommandContext(t.Context(), python, "-m", "moto.server", "-H", host, "-p", port)
	require.NoError(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	require.Eventually(t, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	}, 5*time.Minute, 50*time.Millisecond)

	for name, value := range map[string]string{
		"AWS_ENDPOINT_URL": "http://" + address, "AWS_ENDPOINT_URL_KMS": "http://" + address, "AWS_REGION": "eu-west-1",
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_SESSION_TOKEN": "", "AWS_PROFILE": "",
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		t.Setenv(name, value)
	}
	settings, err := config.LoadDefaultConfig(t.Context())
	require.NoError(t, err)
	admin := awskms.NewFromConfig(settings)
	made, err := admin.CreateKey(t.Context(), &awskms.CreateKeyInput{})
	require.NoError(t, err)
	_, err = admin.CreateAlias(t.Context(), &awskms.CreateAliasInput{AliasName: new("alias/mitos"), TargetKeyId: made.KeyMetadata.KeyId})
	require.NoError(t, err)

	wrapper, err := kms.Open(t.Context(), "awskms:alias/mitos")
	require.NoError(t, err)
	kmstest.Suite(t, wrapper)
	_, err = kms.Open(t.Context(), "awskms:alias/missing")
	require.True(t, api.HasCode(err, api.CodeUnreachable), err)

	t.Setenv("AWS_REGION", "us-east-1")
	_, err = kms.Open(t.Context(), "awskms:"+*made.KeyMetadata.Arn)
	require.NoError(t, err, "an ARN names its own region")
}
