package clusterbed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/test/kvmhost/emulated"
)

const (
	kvmNodeNumber   = 100
	emulatedTimeout = 8 * time.Minute
)

// KVMNode is a node that has /dev/kvm. A test can reach it only through Kubernetes.
type KVMNode struct {
	machine
	// Emulated says that this machine has no KVM, so the node is an emulated host, and about ten times slower.
	Emulated bool

	kill func() error
}

// Kill simulates a power cut. The node cannot be started again.
func (k *KVMNode) Kill() error { return k.kill() }

// StartKVMNode adds node-kvm to the cluster, and returns when the node is Ready. It needs Options.KVMNode, and may be called only once.
func (c *Cluster) StartKVMNode(ctx context.Context) (*KVMNode, error) {
	k := &KVMNode{machine: c.newMachine("node-kvm", kvmNodeNumber), Emulated: vmm.CheckKVM() != nil}
	var err error
	if k.Emulated {
		err = k.emulate(ctx)
	} else {
		node := newNode(k.machine)
		k.kill, err = node.Kill, node.join(ctx)
	}
	if err != nil && k.kill != nil {
		err = errors.Join(err, k.kill())
	}
	return k, err
}

func (k *KVMNode) emulate(ctx context.Context) error {
	c, since := k.cluster, time.Now()
	if err := k.install(ctx, slowTiming); err != nil {
		return err
	}
	if err := run(ctx, "ip", "tuntap", "add", k.Name, "mode", "tap"); err != nil {
		return err
	}
	if err := run(ctx, "ip", "link", "set", k.Name, "master", "cluster", "up"); err != nil {
		return err
	}
	log, err := c.openLog(k.Name)
	if err != nil {
		return err
	}
	host := emulated.Host{
		Bed: c.Bed, MemoryGiB: 4, Modules: []string{"virtio_net", "veth", "bridge"}, Files: k.lib(), Tap: k.Name, Stdout: log, Stderr: log,
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	power, cut := context.WithCancel(context.Background())
	off := make(chan struct{})
	k.kill = func() error { cut(); <-off; return nil }
	go func() {
		defer close(off)
		defer log.Close()
		defer cut()
		code, err := host.Run(power, []string{"bash", c.path("scripts", "emulated.sh"), k.Name, k.Address, c.Address, emulated.FilesDir})
		err = errors.Join(fmt.Errorf("%s ended with code %d", k.Name, code), err)
		if power.Err() == nil {
			fmt.Fprintln(log, err)
		}
		fail(err)
	}()
	go k.renewLease(power)
	return k.awaitReady(ctx, since, emulatedTimeout)
}

// renewLease renews the node's lease until the node is killed. The emulated kubelet is too slow to renew it within this cluster's short grace period.
func (k *KVMNode) renewLease(power context.Context) {
	path := "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases/" + k.Name + "?fieldManager=clusterbed&force=true"
	for ; power.Err() == nil; time.Sleep(2 * time.Second) {
		lease := fmt.Sprintf("apiVersion: coordination.k8s.io/v1\nkind: Lease\nmetadata: {name: %s}\nspec: {renewTime: %q}",
			k.Name, time.Now().UTC().Format("2006-01-02T15:04:05.000000Z"))
		_, _ = k.cluster.call(power, http.MethodPatch, path, lease) // the next renewal may get through
	}
}
