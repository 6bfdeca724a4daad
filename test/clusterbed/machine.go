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

// pace is how often a kubelet does its rounds.
type pace struct {
	Sync         time.Duration
	LeaseSeconds int
}

var (
	// Tests wait for Secrets to reach their volumes, and for dead nodes to be noticed.
	briskPace = pace{Sync: 3 * time.Second, LeaseSeconds: 8}
	// An emulated CPU has no time to spare. The lease is also how long its kubelet may take to report.
	slowPace = pace{Sync: time.Minute, LeaseSeconds: 240}
)

// machine is what every kind of node has.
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

// lib returns a path in the folder that is its /var/lib.
func (m machine) lib(names ...string) string {
	return m.cluster.path(m.Name, filepath.Join(names...))
}

func (m machine) home() home.Dir { return home.Dir(m.lib("mitos")) }

// install fills its /var/lib, and routes its pods' addresses to it.
func (m machine) install(ctx context.Context, p pace) error {
	c := m.cluster
	state, noState := c.Bed.NewHome(ctx)
	server, noServer := c.ca.server(m.Name, m.Address)
	if err := errors.Join(noState, noServer, os.MkdirAll(m.lib("node"), 0o755)); err != nil {
		return err
	}
	return errors.Join(
		os.Rename(string(state), string(m.home())),
		c.copyImageStore(ctx, m.lib("containerd")),
		m.writeConfigs(p),
		server.write(m.lib("node", "kubelet")),
		os.WriteFile(m.lib("node", "ca.crt"), c.ca.certificate, 0o600),
		c.ca.writeKubeconfig(m.lib("node", "kubeconfig"), "system:node:"+m.Name, "system:nodes"),
		run(ctx, "ip", "route", "add", m.podRange(), "via", m.Address))
}

func (m machine) writeConfigs(p pace) error {
	files, err := template.ParseFS(configs, "config/*")
	if err != nil {
		return err
	}
	values := map[string]any{"PlainImage": PlainImage, "PodRange": m.podRange(), "Pace": p}
	for _, file := range files.Templates() {
		var text bytes.Buffer
		err = errors.Join(err, file.Execute(&text, values), os.WriteFile(m.lib("node", file.Name()), text.Bytes(), 0o600))
	}
	return err
}

// awaitReady returns once a kubelet that started after since has reported, and pods can be scheduled there.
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
		shunned := slices.ContainsFunc(node.Spec.Taints, func(t taint) bool {
			return t.Key == "node.kubernetes.io/not-ready" || t.Key == "node.kubernetes.io/unreachable"
		})
		if !ready || shunned {
			return fmt.Errorf("it is not ready: %+v", node)
		}
		return nil
	})
}
