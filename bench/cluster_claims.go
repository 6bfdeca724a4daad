package main

import (
	"fmt"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/client"
	"mitos.run/mitos/test/clusterbed"
)

func inDefault(name string) metav1.ObjectMeta {
	return metav1.ObjectMeta{Namespace: "default", Name: name}
}

// claims times both ways of claiming a spare on a cluster, and compares them with a plain pod's start.
// The three kinds of sample alternate, so that all see the cluster in the same state.
func (l *clusterLab) claims() []row {
	l.kubectl("label", "node", "--all", "mitos.run/kvm=true")
	l.kubectl("apply", "-k", "deploy")
	l.kubectl("wait", "--for=condition=Available", "--timeout=3m", "apiservice/v1."+api.GatewayGroup)
	check(l.objects.Create(l.ctx, &v1alpha1.SandboxPool{ObjectMeta: inDefault("warm"), Spec: v1alpha1.SandboxPoolSpec{Template: &v1alpha1.SandboxTemplateSpec{Image: "python"}, AllowEmulation: true}}))
	gateway := must(client.New(l.ctx, client.Options{Kubeconfig: l.Kubeconfig}))
	execNoop := func(id string) {
		if result := must(gateway.Sandbox(id).Exec(l.ctx, api.ExecRequest{Argv: []string{noop}})); result.ExitCode != 0 {
			check(fmt.Errorf("%s failed: %s", noop, result.Stderr))
		}
	}
	awaitSpare := func() {
		for must(gateway.Pool(l.ctx, "warm")).Ready == 0 {
			time.Sleep(100 * time.Millisecond)
		}
		time.Sleep(2 * time.Second)
	}
	var pods, creates, claims series
	for i := range l.samples {
		name, made := fmt.Sprint("sample-", i), api.Sandbox{}
		awaitSpare()
		pods = append(pods, l.timePod(name))

		awaitSpare()
		creates = append(creates, timed(func() {
			made = must(gateway.Create(l.ctx, api.CreateRequest{Pool: "warm"}))
			execNoop(made.ID)
		}))
		check(gateway.Sandbox(made.ID).Terminate(l.ctx))

		awaitSpare()
		claim := &v1alpha1.SandboxClaim{ObjectMeta: inDefault(name), Spec: v1alpha1.SandboxClaimSpec{PoolRef: v1alpha1.Reference{Name: "warm"}}}
		ready := l.watch(&v1alpha1.SandboxClaimList{}, "default", func(o runtime.Object) bool {
			return o.(*v1alpha1.SandboxClaim).Name == name && o.(*v1alpha1.SandboxClaim).Status.Phase == string(api.PhaseReady)
		})
		claims = append(claims, timed(func() {
			check(l.objects.Create(l.ctx, claim))
			ready()
			execNoop(name)
		}))
		check(l.objects.Delete(l.ctx, claim))
	}
	const baseline = "a plain pod's start to Ready"
	return []row{
		atMost(1.0/8, "Warm claim through the gateway, to first exec result", creates.summary("ms"), baseline, pods.summary("ms")),
		atMost(1.0/8, "Warm claim as a SandboxClaim", claims.summary("ms"), baseline, pods.summary("ms")),
	}
}

// timePod times a plain pod from its creation until it is Ready.
func (l *clusterLab) timePod(name string) float64 {
	pod := &corev1.Pod{ObjectMeta: inDefault(name), Spec: corev1.PodSpec{
		TerminationGracePeriodSeconds: new(int64(0)), Containers: []corev1.Container{{Name: "main", Image: clusterbed.PlainImage, Command: []string{"sleep", "600"}}},
	}}
	ready := l.watch(&corev1.PodList{}, "default", func(o runtime.Object) bool {
		return o.(*corev1.Pod).Name == name && slices.ContainsFunc(o.(*corev1.Pod).Status.Conditions, func(c corev1.PodCondition) bool {
			return c.Type == corev1.PodReady && c.Status == corev1.ConditionTrue
		})
	})
	defer func() { check(l.objects.Delete(l.ctx, pod)) }()
	return timed(func() {
		check(l.objects.Create(l.ctx, pod))
		ready()
	})
}
