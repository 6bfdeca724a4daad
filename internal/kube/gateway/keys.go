package gateway

import (
	"context"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api/v1alpha1"
)

const (
	keyComponent  = "api-key"
	recordKey     = "key.json"
	secretTimeout = 30 * time.Second
)

// KeySecrets implements keys.Backend, which stores API keys. It keeps each key in a Secret in the controller's namespace.
type KeySecrets struct {
	// Client must not read from a cache.
	Client    client.Client
	Namespace string
}

// Load implements keys.Backend.
func (s KeySecrets) Load() (records [][]byte, _ error) {
	ctx, cancel := context.WithTimeout(context.Background(), secretTimeout)
	defer cancel()
	var secrets corev1.SecretList
	err := s.Client.List(ctx, &secrets, client.InNamespace(s.Namespace), client.MatchingLabels{v1alpha1.LabelComponent: keyComponent})
	for _, secret := range secrets.Items {
		records = append(records, secret.Data[recordKey])
	}
	return records, err
}

// Save implements keys.Backend.
func (s KeySecrets) Save(id string, record []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), secretTimeout)
	defer cancel()
	secret := &corev1.Secret{Data: map[string][]byte{recordKey: record}, ObjectMeta: metav1.ObjectMeta{
		Namespace: s.Namespace, Name: "mitos-" + id, Labels: map[string]string{v1alpha1.LabelApp: v1alpha1.App, v1alpha1.LabelComponent: keyComponent},
	}}
	if err := s.Client.Create(ctx, secret); !apierrors.IsAlreadyExists(err) {
		return err
	}
	return s.Client.Update(ctx, secret)
}
