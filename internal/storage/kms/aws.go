package kms

import (
	"context"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/kms"

	"mitos.run/mitos/api"
)

const (
	awsScheme  = "awskms:"
	awsTimeout = 30 * time.Second
)

// aws is a KMS that uses a symmetric key in AWS KMS.
type aws struct {
	client *kms.Client
	key    string
}

func openAWS(ctx context.Context, key string) (KMS, error) {
	if key == "" {
		return nil, api.Invalid("--kms", "it names no key", "Give the key's id, its ARN or an alias, as in awskms:alias/mitos.")
	}
	k := aws{key: key}
	settings, err := config.LoadDefaultConfig(ctx)
	if named, notARN := arn.Parse(key); notARN == nil {
		settings.Region = named.Region
	}
	k.client = kms.NewFromConfig(settings)
	return k, k.explain(err)
}

func encryptionContext(scope string) map[string]string {
	return map[string]string{"mitos-scope": scope}
}

func (k aws) Wrap(ctx context.Context, scope string, key []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, awsTimeout)
	defer cancel()
	reply, err := k.client.Encrypt(ctx, &kms.EncryptInput{KeyId: &k.key, Plaintext: key, EncryptionContext: encryptionContext(scope)})
	if err != nil {
		return nil, k.explain(err)
	}
	return reply.CiphertextBlob, nil
}

// Unwrap names no AWS key, since the ciphertext does. So data keys that an earlier AWS key wrapped still open, while the daemon may use that key.
func (k aws) Unwrap(ctx context.Context, scope string, wrapped []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, awsTimeout)
	defer cancel()
	reply, err := k.client.Decrypt(ctx, &kms.DecryptInput{CiphertextBlob: wrapped, EncryptionContext: encryptionContext(scope)})
	if err != nil {
		return nil, k.explain(err)
	}
	return reply.Plaintext, nil
}

func (k aws) explain(err error) error {
	if err == nil {
		return nil
	}
	return api.NewError(api.CodeUnreachable, "cannot use "+awsScheme+k.key, err.Error(),
		"Check the key, and AWS_REGION and the credentials in the daemon's environment. They need kms:Encrypt and kms:Decrypt.")
}
