package main

// This file measures how the controller's cost grows with the number of sandboxes.

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/storage/store"
)

const (
	simulatedNodes = 50
	fewSandboxes   = 500
	manySandboxes  = 5000
	// linear is the target: each of many sandboxes may cost this many times as much as each of a few.
	linear = 1.25
)

// controllerCost is what the controller has spent for each sandbox since the warm-up: milliseconds of wall and CPU time, and KiB.
type controllerCost struct{ wall, cpu, memory float64 }

// growth has the real controller place sandboxes on simulated nodes, through the real API server.
func (l *clusterLab) growth() []row {
	l.kubectl("apply", "-f", filepath.Join("deploy", "crds"))
	l.kubectl("create", "namespace", "mitos")
	controller := l.Bed.Command(l.ctx, l.Bed.Seed, "mitos-controller")
	controller.Env = append(controller.Env, "KUBECONFIG="+l.Kubeconfig, "POD_NAMESPACE=mitos", "POD_NAME=controller")
	controller.Stderr = must(os.Create(filepath.Join(l.Logs, "mitos-controller.log")))
	check(controller.Start())
	defer func() { _ = controller.Process.Signal(syscall.SIGTERM); _ = controller.Wait() }()
	l.simulateNodes(simulatedNodes)
	check(l.objects.Create(l.ctx, &v1alpha1.SandboxPool{ObjectMeta: inDefault("pool"), Spec: v1alpha1.SandboxPoolSpec{Template: &v1alpha1.SandboxTemplateSpec{Image: "python"}, Replicas: new(int32(0))}}))
	l.kubectl("wait", "--for=condition=Ready", "--timeout=2m", "sandboxpool/pool")

	// The first sandboxes warm every code path up, and are not counted.
	const warmUp = 50
	l.addSandboxes(0, warmUp)
	pid := controller.Process.Pid
	cpu, memory := cpuSeconds(pid), statusField(pid, "RssAnon")
	spent, wall, made := map[int]controllerCost{}, 0.0, warmUp
	for _, size := range []int{fewSandboxes, manySandboxes} {
		wall, made = wall+timed(func() { l.addSandboxes(made, warmUp+size) }), warmUp+size
		each := func(total float64) float64 { return total / float64(size) }
		spent[size] = controllerCost{each(wall), each(cpuSeconds(pid)-cpu) * 1000, each(statusField(pid, "RssAnon")-memory) * 1024}
	}
	few, many, baseline := spent[fewSandboxes], spent[manySandboxes], fmt.Sprint("the same at ", fewSandboxes)
	return []row{
		atMost(linear, "Controller's CPU time for each of 5,000 sandboxes", single(many.cpu, "ms"), baseline, single(few.cpu, "ms")),
		atMost(linear, "Controller's memory for each sandbox", single(many.memory, "KiB"), baseline, single(few.memory, "KiB")),
		atMost(linear, "Time until all are Ready, for each", single(many.wall, "ms"), baseline, single(few.wall, "ms")),
	}
}

// addSandboxes creates a numbered range of sandboxes, and waits until all are Ready.
func (l *clusterLab) addSandboxes(from, to int) {
	var names []string
	waiting := map[string]bool{}
	for i := from; i < to; i++ {
		names = append(names, fmt.Sprint("sandbox-", i))
		waiting[names[len(names)-1]] = true
	}
	ready := l.watch(&v1alpha1.SandboxList{}, "default", func(o runtime.Object) bool {
		if s := o.(*v1alpha1.Sandbox); s.Status.Phase == string(api.PhaseReady) {
			delete(waiting, s.Name)
		}
		return len(waiting) == 0
	})
	check(store.Each(l.ctx, names, func(ctx context.Context, name string) error {
		return l.objects.Create(ctx, &v1alpha1.Sandbox{ObjectMeta: inDefault(name), Spec: v1alpha1.SandboxSpec{Source: v1alpha1.Source{PoolRef: &v1alpha1.Reference{Name: "pool"}}}})
	}))
	ready()
}

func cpuSeconds(pid int) float64 {
	const userTime, ticksPerSecond = 11, 100
	stat := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	return (must(strconv.ParseFloat(fields[userTime], 64)) + must(strconv.ParseFloat(fields[userTime+1], 64))) / ticksPerSecond
}

// forkdIdentity returns a folder with the nodes' certificate, once the controller has made the certificate.
func (l *clusterLab) forkdIdentity() string {
	var secret corev1.Secret
	for tries := 0; ; tries++ {
		err := l.objects.Get(l.ctx, kube.ObjectKey{Namespace: "mitos", Name: v1alpha1.SecretForkdTLS}, &secret)
		if err == nil {
			break
		} else if tries > 300 {
			check(err)
		}
		time.Sleep(100 * time.Millisecond)
	}
	dir := must(os.MkdirTemp(l.Bed.Scratch, "tls-"))
	for name, content := range secret.Data {
		check(os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	return dir
}
