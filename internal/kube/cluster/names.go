package cluster

import (
	"strings"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/storage/store"
)

// Qualify returns the name that an object has on a node.
func Qualify(key client.ObjectKey) string { return key.Name + api.OrgSeparator + key.Namespace }

// NameOf is Qualify for an object.
func NameOf(object client.Object) string { return Qualify(client.ObjectKeyFromObject(object)) }

// KeyOf is the inverse of Qualify. A name without an org gives a key without a namespace.
func KeyOf(qualified string) client.ObjectKey {
	name, namespace, _ := strings.Cut(qualified, api.OrgSeparator)
	return client.ObjectKey{Namespace: namespace, Name: name}
}

// Meta returns the metadata for a new object with this key.
func Meta(key client.ObjectKey) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}
}

// Digest returns a hex digest of the values' JSON. Stored objects contain such digests, so the algorithm must never change.
func Digest(values ...any) string { return store.SumOf(values...).String() }
