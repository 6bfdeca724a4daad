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

// KeyOf undoes Qualify. A name without an org gives no namespace.
func KeyOf(qualified string) client.ObjectKey {
	name, namespace, _ := strings.Cut(qualified, api.OrgSeparator)
	return client.ObjectKey{Namespace: namespace, Name: name}
}

// Meta returns that of a new object.
func Meta(key client.ObjectKey) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: key.Namespace, Name: key.Name}
}

// Digest returns one of values that marshal as JSON, in hex. Objects keep parts of it, so it must never change.
func Digest(values ...any) string { return store.SumOf(values...).String() }
