package fleet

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

// ForkdNode returns the node of a pod that is a forkd, and nothing for any other.
func (f *Fleet) ForkdNode(pod client.Object) []string {
	if pod.GetNamespace() != f.namespace || pod.GetLabels()[v1alpha1.LabelComponent] != "forkd" {
		return nil
	}
	return []string{pod.(*corev1.Pod).Spec.NodeName}
}

// Gathered is closed once Gather has returned. Until then, a node that does not answer may not have been asked.
func (f *Fleet) Gathered() <-chan struct{} { return f.gathered }

// Gather connects to every forkd, and waits a moment for their reports. It is called once.
func (f *Fleet) Gather(ctx context.Context) error {
	defer close(f.gathered)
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

// Reconcile follows one node, and the forkd on it.
func (f *Fleet) Reconcile(ctx context.Context, request reconcile.Request) (result reconcile.Result, _ error) {
	n, pod, err := f.find(ctx, request.Name)
	if err != nil {
		return reconcile.Result{}, err
	}
	f.update(request.Name, func(m *Member) {
		old, address := f.links[m.Name], addressOf(pod)
		if pod != nil || m.vacantSince.IsZero() || m.Pod != nil {
			m.vacantSince = time.Now()
		}
		if m.deserted = time.Since(m.vacantSince) >= vacancyGrace; pod == nil && n != nil && !m.deserted {
			result.RequeueAfter = vacancyGrace
		}
		if m.Node, m.Pod = n, pod; old != nil && old.address == address {
			return
		} else if old != nil {
			old.end()
			delete(f.links, m.Name)
		}
		if m.Client, m.Holds, m.silence = nil, nil, "its forkd has not reported yet"; pod != nil {
			err = f.connect(m.Name, address)
		}
	})
	return result, err
}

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
