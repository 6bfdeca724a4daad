package kubeapi

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"
	clientcmdapi "k8s.io/client-go/tools/clientcmd/api"

	"mitos.run/mitos/internal/util/textfile"
)

const podNamespaceFile = "/var/run/secrets/kubernetes.io/serviceaccount/namespace"

// findConfig returns nil if no cluster is configured. A kubeconfig named by the argument or by KUBECONFIG comes first,
// then the service account of the pod that this process runs in, and then ~/.kube/config.
func findConfig(kubeconfig string) (config *rest.Config, namespace string, err error) {
	paths := filepath.SplitList(os.Getenv("KUBECONFIG"))
	if kubeconfig != "" {
		if _, err := os.Stat(kubeconfig); err != nil {
			return nil, "", err
		}
		paths = []string{kubeconfig}
	}
	pod, podNamespace := fromPod()
	if home := os.Getenv("HOME"); len(paths) == 0 && pod == nil && home != "" {
		paths = []string{filepath.Join(home, ".kube", "config")}
	}
	files, err := merge(paths)
	if err != nil || files.CurrentContext == "" {
		return pod, podNamespace, err
	}
	context := files.Contexts[files.CurrentContext]
	if context == nil || files.Clusters[context.Cluster] == nil {
		return nil, "", fmt.Errorf("the current context, %q, or its cluster is not defined", files.CurrentContext)
	}
	config, err = clientcmd.NewDefaultClientConfig(*files, &clientcmd.ConfigOverrides{}).ClientConfig()
	return config, cmp.Or(context.Namespace, podNamespace), err
}

// fromPod returns the pod's service account. It returns nil outside a pod, and in a pod that has no service account token.
func fromPod() (config *rest.Config, namespace string) {
	if config, _ = rest.InClusterConfig(); config == nil {
		return nil, ""
	}
	text, _ := os.ReadFile(podNamespaceFile)
	return config, strings.TrimSpace(string(text))
}

// merge merges kubeconfig files as kubectl does: the first file to set a value wins. It replaces client-go's loader, which reads only plain UTF-8.
func merge(paths []string) (*clientcmdapi.Config, error) {
	merged := clientcmdapi.NewConfig()
	for _, path := range slices.Backward(paths) {
		file, err := read(path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			continue
		} else if err != nil {
			return nil, err
		}
		merged.CurrentContext = cmp.Or(file.CurrentContext, merged.CurrentContext)
		maps.Copy(merged.Contexts, file.Contexts)
		maps.Copy(merged.Clusters, file.Clusters)
		maps.Copy(merged.AuthInfos, file.AuthInfos)
	}
	return merged, nil
}

func read(path string) (*clientcmdapi.Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	file, err := clientcmd.Load(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, cluster := range file.Clusters {
		cluster.LocationOfOrigin = path
	}
	for _, user := range file.AuthInfos {
		user.LocationOfOrigin = path
	}
	return file, clientcmd.ResolveLocalPaths(file)
}
