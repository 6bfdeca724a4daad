package fleet

// This file finds each node's forkd pod in the Kubernetes cache, and connects to it.

import (
	"context"
	"net"
	"slices"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"mitos.run/mitos/api/v1alpha1"
)

// ForkdNode returns the name of a forkd pod's node, as a key for IndexForkd. For any other pod it returns nil.
func (f *Fleet) ForkdNode(pod client.Object) []string {
	if pod.GetNamespace() != f.namespace || pod.GetLabels()[v1alpha1.LabelComponent] != "forkd" {
		return nil
	}
	return []string{pod.(*corev1.Pod).Spec.NodeName}
}

// Connected returns a channel that is closed once ConnectAll has returned. Until then, a node that seems unreachable may not have been tried yet.
func (f *Fleet) Connected() <-chan struct{} { return f.connected }

// ConnectAll connects to every forkd, and waits up to three seconds for their first reports. It must be called only once.
func (f *Fleet) ConnectAll(ctx context.Context) error {
	defer close(f.connected)
	var nodes corev1.NodeList
	err := f.cache.List(ctx, &nodes)
	for _, n := range nodes.Items {
		if err == nil {
			_, err = f.Reconcile(ctx, reconcile.Request{NamespacedName: client.ObjectKey{Name: n.Name}})
		}
	}
	awaited := func(m *Member) bool { return m.Pod != nil && !m.Answers() && !m.Lost() }
	for deadline := time.Now().Add(3 * time.Second); slices.ContainsFunc(f.All(), awaited) && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
	return err
}

// Reconcile updates one node's member from the cache. If the address of the node's forkd has changed, it reconnects.
func (f *Fleet) Reconcile(ctx context.Context, request reconcile.Request) (result reconcile.Result, _ error) {
	n, pod, err := f.find(ctx, request.Name)
	if err != nil {
		return reconcile.Result{}, err
	}
	f.update(request.Name, func(m *Member) {
		if pod != nil || m.noForkdSince.IsZero() || m.Pod != nil {
			m.noForkdSince = time.Now()
		}
		m.longWithoutForkd = time.Since(m.noForkdSince) >= noForkdGrace
		if pod == nil && n != nil && !m.longWithoutForkd {
			result.RequeueAfter = noForkdGrace
		}
		m.Node, m.Pod = n, pod
		old, address := f.links[m.Name], addressOf(pod)
		if old != nil && old.address == address {
			return
		} else if old != nil {
			old.end()
			delete(f.links, m.Name)
		}
		m.Client, m.Report, m.unreachableCause = nil, nil, "its forkd has not reported yet"
		if pod != nil {
			err = f.connect(m.Name, address)
		}
	})
	return result, err
}

// find returns a node's object, and the newest running forkd pod on that node. Either may be nil.
func (f *Fleet) find(ctx context.Context, name string) (n *corev1.Node, forkd *corev1.Pod, err error) {
	n = &corev1.Node{}
	if err := f.cache.Get(ctx, client.ObjectKey{Name: name}, n); err != nil {
		return nil, nil, client.IgnoreNotFound(err)
	}
	var pods corev1.PodList
	err = f.cache.List(ctx, &pods, client.MatchingFields{IndexForkd: name})
	for _, pod := range pods.Items {
		if addressOf(&pod) != "" && (forkd == nil || forkd.CreationTimestamp.Before(&pod.CreationTimestamp)) {
			forkd = &pod
		}
	}
	return n, forkd, err
}

// addressOf returns the address at which a running forkd pod takes calls, or "" if there is none.
func addressOf(pod *corev1.Pod) string {
	if pod != nil && pod.Status.PodIP != "" && pod.Status.Phase == corev1.PodRunning {
		for _, port := range pod.Spec.Containers[0].Ports {
			if port.Name == portName {
				return net.JoinHostPort(pod.Status.PodIP, strconv.Itoa(int(port.ContainerPort)))
			}
		}
	}
	return ""
}
