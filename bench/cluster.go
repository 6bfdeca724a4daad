package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/kubernetes/scheme"
	"k8s.io/client-go/tools/clientcmd"
	kube "sigs.k8s.io/controller-runtime/pkg/client"

	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/test/clusterbed"
)

// clusterLab is what the benchmarks on Kubernetes share. They run on the tests' sealed cluster.
type clusterLab struct {
	*clusterbed.Cluster
	ctx     context.Context
	objects kube.WithWatch
	samples int
	measure func(*clusterLab) []row
}

// runOnCluster starts a cluster, runs the named benchmark on it, and ends the program.
func runOnCluster(which string, samples int) {
	l, options := &clusterLab{ctx: context.Background(), samples: samples}, clusterbed.Options{}
	switch which {
	case "claim":
		l.measure, options = (*clusterLab).claims, clusterbed.Options{Nodes: 2, Packs: []string{"python"}}
	case "scale":
		l.measure = (*clusterLab).growth
	default:
		fmt.Fprintln(os.Stderr, "bench: -cluster takes claim or scale")
		os.Exit(2)
	}
	clusterbed.Main(l, &l.Cluster, options)
}

// Run prints the benchmark's table. clusterbed.Main calls it in place of a package's tests.
func (l *clusterLab) Run() (code int) {
	defer func() {
		if err := caught(recover()); err != nil {
			fmt.Fprintln(os.Stderr, "bench:", err)
			code = 1
		}
	}()
	kinds, config := runtime.NewScheme(), must(clientcmd.BuildConfigFromFlags("", l.Kubeconfig))
	check(errors.Join(scheme.AddToScheme(kinds), v1alpha1.AddToScheme(kinds)))
	config.QPS = -1
	l.objects = must(kube.NewWithWatch(config, kube.Options{Scheme: kinds}))
	printColumns(os.Stdout)
	for _, measured := range l.measure(l) {
		measured.print(os.Stdout)
	}
	return 0
}

func (l *clusterLab) kubectl(args ...string) {
	output, err := l.Kubectl(l.ctx, args...).CombinedOutput()
	if _, failed := errors.AsType[*exec.ExitError](err); failed {
		err = errors.New(string(bytes.TrimSpace(output)))
	}
	check(err)
}

// watch starts to watch the objects of the list's kind. The function that it returns waits until done is true of an object. Nothing is polled.
func (l *clusterLab) watch(list kube.ObjectList, namespace string, done func(runtime.Object) bool) (wait func()) {
	open := func() (watch.Interface, error) {
		return l.objects.Watch(l.ctx, list, &kube.ListOptions{Namespace: namespace, Raw: &metav1.ListOptions{ResourceVersion: "0"}})
	}
	events, err := open()
	finished := make(chan error, 1)
	go func() {
		// A busy API server ends a watch that lags. The next watch begins with every existing object, so nothing is missed.
		for ; err == nil; events, err = open() {
			for event := range events.ResultChan() {
				if event.Type != watch.Error && event.Type != watch.Deleted && done(event.Object) {
					events.Stop()
					finished <- nil
					return
				}
			}
		}
		finished <- err
	}()
	return func() {
		select {
		case err := <-finished:
			check(err)
		case <-time.After(20 * time.Minute):
			check(errors.New("the watched objects did not reach the expected state within 20 minutes"))
		}
	}
}
