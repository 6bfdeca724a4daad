package clusterbed

import (
	"bytes"
	"context"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"text/template"
	"time"

	"mitos.run/mitos/internal/storage/home"
)

//go:embed config
var configs embed.FS

// kubeletTiming says how often a kubelet syncs its pods, and how long its lease lasts.
type kubeletTiming struct {
	Sync         time.Duration
	LeaseSeconds int
}

var (
	// fastTiming is short because tests wait for Secrets to reach their volumes, and for dead nodes to be noticed.
	fastTiming = kubeletTiming{Sync: 3 * time.Second, LeaseSeconds: 8}
	// slowTiming spares an emulated node's CPU. The lease's duration is also the time that the kubelet may take to report.
	slowTiming = kubeletTiming{Sync: time.Minute, LeaseSeconds: 240}
)

// machine is the part that Node and KVMNode have in common.
type machine struct {
	Name    string
	Address string

	cluster *Cluster
	number  int
}

func (c *Cluster) newMachine(name string, number int) machine {
	return machine{Name: name, Address: fmt.Sprintf("10.200.0.%d", 10+number), cluster: c, number: number}
}

func (m machine) podRange() string { return fmt.Sprintf("10.244.%d.0/24", m.number) }

// lib returns a path in the host's folder that becomes the node's /var/lib.
func (m machine) lib(names ...string) string {
	return m.cluster.path(m.Name, filepath.Join(names...))
}

func (m machine) home() home.Dir { return home.Dir(m.lib("mitos")) }

// install fills the node's /var/lib, and adds a route to the node for its pods' addresses.
func (m machine) install(ctx context.Context, p kubeletTiming) error {
	c := m.cluster
	state, noState := c.Bed.NewHome(ctx)
	server, noServer := c.ca.server(m.Name, m.Address)
	if err := errors.Join(noState, noServer); err != nil {
		return err
	}
	if err := os.MkdirAll(m.lib("node"), 0o755); err != nil {
		return err
	}
	// None of these steps depends on another.
	return errors.Join(
		os.Rename(string(state), string(m.home())),
		c.copyImageStore(ctx, m.lib("containerd")),
		m.writeConfigs(p),
		server.write(m.lib("node", "kubelet")),
		os.WriteFile(m.lib("node", "ca.crt"), c.ca.certificate, 0o600),
		c.ca.writeKubeconfig(m.lib("node", "kubeconfig"), "system:node:"+m.Name, "system:nodes"),
		run(ctx, "ip", "route", "add", m.podRange(), "via", m.Address))
}

func (m machine) writeConfigs(p kubeletTiming) error {
	files, err := template.ParseFS(configs, "config/*")
	if err != nil {
		return err
	}
	values := map[string]any{"PlainImage": PlainImage, "PodRange": m.podRange(), "Pace": p}
	for _, file := range files.Templates() {
		var text bytes.Buffer
		if err := file.Execute(&text, values); err != nil {
			return err
		}
		if err := os.WriteFile(m.lib("node", file.Name()), text.Bytes(), 0o600); err != nil {
			return err
		}
	}
	return nil
}

// awaitReady waits until the node has sent a Ready heartbeat no earlier than since, and pods can be scheduled on it.
func (m machine) awaitReady(ctx context.Context, since time.Time, timeout time.Duration) error {
	type taint struct{ Key string }
	type condition struct {
		Type, Status      string
		LastHeartbeatTime time.Time
	}
	return m.cluster.await(ctx, timeout, "/api/v1/nodes/"+m.Name, func(answer []byte) error {
		var node struct {
			Spec   struct{ Taints []taint }
			Status struct{ Conditions []condition }
		}
		if err := json.Unmarshal(answer, &node); err != nil {
			return err
		}
		ready := slices.ContainsFunc(node.Status.Conditions, func(c condition) bool {
			return c.Type == "Ready" && c.Status == "True" && !c.LastHeartbeatTime.Before(since.Truncate(time.Second))
		})
		tainted := slices.ContainsFunc(node.Spec.Taints, func(t taint) bool {
			return t.Key == "node.kubernetes.io/not-ready" || t.Key == "node.kubernetes.io/unreachable"
		})
		if !ready || tainted {
			return fmt.Errorf("the node is not ready: %+v", node)
		}
		return nil
	})
}
