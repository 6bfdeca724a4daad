package cluster

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"unicode/utf8"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/template/image"
	"mitos.run/mitos/internal/util/textfile"
)

// RequestOf converts a Sandbox's spec into a create request, with the values of its Secrets filled in. It leaves out the source.
func (c *Cluster) RequestOf(ctx context.Context, s *v1alpha1.Sandbox) (request api.CreateRequest, err error) {
	spec := s.Spec
	request = api.CreateRequest{
		Name: NameOf(s), Env: map[string]string{}, Secrets: map[string]api.Secret{}, AllowSecretInheritance: spec.AllowSecretInheritance,
		TTLSeconds: spec.TTLSeconds, Idleness: api.Idleness{IdleTimeoutSeconds: spec.IdleTimeoutSeconds, OnIdle: spec.OnIdle},
	}
	if spec.Network != nil {
		request.Network.Allow = spec.Network.Allow
	}
	if spec.WorkspaceRef != nil {
		request.Workspace = Qualify(client.ObjectKey{Namespace: s.Namespace, Name: spec.WorkspaceRef.Name})
	}
	for _, variable := range spec.Env {
		request.Env[variable.Name] = variable.Value
	}
	for _, secret := range spec.Secrets {
		value, err := c.readSecret(ctx, s.Namespace, secret.SecretRef)
		if err != nil {
			return request, err
		}
		request.Secrets[secret.Name] = api.Secret{Value: value, Hosts: secret.Hosts}
	}
	for _, given := range spec.Outputs {
		output := api.Output{Path: given.Path, Diff: given.Diff}
		if git := given.Git; git != nil {
			output.Git = &api.GitOutput{Remote: git.Remote, Branch: git.Branch, Base: git.Base, Username: git.Username}
			if git.PasswordRef != nil {
				if output.Git.Password, err = c.readSecret(ctx, s.Namespace, *git.PasswordRef); err != nil {
					return request, err
				}
			}
		}
		request.Outputs = append(request.Outputs, output)
	}
	return request, nil
}

func (c *Cluster) readSecret(ctx context.Context, namespace string, ref v1alpha1.KeyReference) (string, error) {
	var secret corev1.Secret
	err := c.Live.Get(ctx, client.ObjectKey{Namespace: namespace, Name: ref.Name}, &secret)
	if client.IgnoreNotFound(err) != nil {
		return "", err
	}
	value, found := secret.Data[ref.Key]
	if !found {
		return "", api.NewError(api.CodeNotFound, fmt.Sprintf("no Secret %q with the key %q", ref.Name, ref.Key), "the namespace has no such Secret, or the Secret lacks the key",
			"Create the Secret. The controller then retries automatically.")
	}
	// The value travels as a JSON string, which would corrupt bytes that are not text.
	text, err := textfile.Decode(value)
	if err != nil {
		return "", api.Invalid("secret", fmt.Sprintf("the key %q of the Secret %q holds no text", ref.Key, ref.Name), "Encode binary data as text, for example with base64.")
	} else if utf8.Valid(value) && !bytes.HasPrefix(value, []byte("\ufeff")) {
		text = value
	}
	return string(text), nil
}

// loginsOf reads a template's pull secrets.
func (c *Cluster) loginsOf(ctx context.Context, t *v1alpha1.SandboxTemplate) (image.Logins, error) {
	logins := image.Logins{}
	for _, ref := range t.Spec.ImagePullSecrets {
		text, err := c.readSecret(ctx, t.Namespace, v1alpha1.KeyReference{Reference: ref, Key: corev1.DockerConfigJsonKey})
		if err != nil {
			return nil, err
		}
		var config struct{ Auths image.Logins }
		if json.Unmarshal([]byte(text), &config) != nil {
			return nil, api.Invalid("pull secret", ref.Name+" holds no Docker config", "Make it with `kubectl create secret docker-registry`.")
		}
		maps.Copy(logins, config.Auths)
	}
	return logins, nil
}
