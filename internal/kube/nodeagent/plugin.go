package nodeagent

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	kubelet "k8s.io/kubelet/pkg/apis/deviceplugin/v1beta1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/kube/node"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/jail"
)

const (
	pluginSocket = "mitos.sock"
	// units is how many devices the plugin advertises. Pods share KVM, so the number need only exceed the most pods that a kubelet runs.
	units = 1000
)

// Plugin is a kubelet device plugin. It gives husk pods what Pod Security forbids them to mount: the KVM and TUN devices, and forkd's socket.
type Plugin struct {
	kubelet.UnimplementedDevicePluginServer
	Isolation api.Isolation
	// Dir holds the kubelet's socket for plugins, and HuskDir holds forkd's socket for husks.
	Dir, HuskDir string
	Log          *slog.Logger
}

// Run keeps the plugin registered with the kubelet until ctx ends. It logs an error only when it differs from the previous error.
func (p *Plugin) Run(ctx context.Context) {
	for last := ""; ctx.Err() == nil; sleep(ctx, time.Second) {
		if err := p.serve(ctx); err == nil {
			last = ""
		} else if err.Error() != last {
			last = err.Error()
			p.Log.Warn("husks cannot start on this node, because the device plugin could not register with the kubelet", "error", err)
		}
	}
}

func sleep(ctx context.Context, duration time.Duration) {
	select {
	case <-time.After(duration):
	case <-ctx.Done():
	}
}

// serve registers the plugin, and serves it until its socket is deleted. A kubelet deletes every plugin's socket when it restarts.
func (p *Plugin) serve(ctx context.Context) error {
	path := filepath.Join(p.Dir, pluginSocket)
	os.Remove(path)
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err != nil {
		return err
	}
	server := grpc.NewServer()
	defer server.Stop()
	kubelet.RegisterDevicePluginServer(server, p)
	go server.Serve(listener) //nolint:errcheck // it returns when Stop is called

	conn, err := grpc.NewClient("unix://"+filepath.Join(p.Dir, filepath.Base(kubelet.KubeletSocket)), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = kubelet.NewRegistrationClient(conn).Register(ctx, &kubelet.RegisterRequest{Version: kubelet.Version, Endpoint: pluginSocket, ResourceName: node.Resource(p.Isolation)})
	for ; err == nil && ctx.Err() == nil; sleep(ctx, time.Second) {
		if _, gone := os.Stat(path); gone != nil {
			break
		}
	}
	return err
}

// GetDevicePluginOptions implements kubelet.DevicePluginServer.
func (*Plugin) GetDevicePluginOptions(context.Context, *kubelet.Empty) (*kubelet.DevicePluginOptions, error) {
	return &kubelet.DevicePluginOptions{}, nil
}

// ListAndWatch implements kubelet.DevicePluginServer.
func (*Plugin) ListAndWatch(_ *kubelet.Empty, stream kubelet.DevicePlugin_ListAndWatchServer) error {
	list := &kubelet.ListAndWatchResponse{}
	for unit := range units {
		list.Devices = append(list.Devices, &kubelet.Device{ID: fmt.Sprint(unit), Health: kubelet.Healthy})
	}
	err := stream.Send(list)
	if err == nil {
		<-stream.Context().Done()
	}
	return err
}

// Allocate implements kubelet.DevicePluginServer.
func (p *Plugin) Allocate(_ context.Context, request *kubelet.AllocateRequest) (*kubelet.AllocateResponse, error) {
	given := &kubelet.ContainerAllocateResponse{Mounts: []*kubelet.Mount{{ContainerPath: node.HuskDir, HostPath: p.HuskDir, ReadOnly: true}}}
	for _, path := range []string{vmm.KVMDevice, jail.TunDevice} {
		if _, missing := os.Stat(path); missing == nil && p.Isolation == api.IsolationHardware {
			given.Devices = append(given.Devices, &kubelet.DeviceSpec{ContainerPath: path, HostPath: path, Permissions: "rw"})
		}
	}
	response := &kubelet.AllocateResponse{}
	for range request.GetContainerRequests() {
		response.ContainerResponses = append(response.ContainerResponses, given)
	}
	return response, nil
}
