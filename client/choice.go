package client

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/connect/kubeapi"
)

// Local is the URL of this user's own daemon, which is started on first use.
const Local = "local"

// Options says which server to use, and how.
type Options struct {
	// URL is http://, https://, unix://PATH or Local. It defaults to MITOS_URL. If that is not set, the server is
	// the cluster of the kubeconfig or the pod, provided that the cluster serves mitos. Otherwise it is Local.
	URL string
	// Token defaults to MITOS_API_KEY, and then to the credentials file. Neither default is sent to a cluster,
	// which identifies the caller by their Kubernetes credentials.
	Token string
	// Kubeconfig is a file's path.
	// It defaults to the files in KUBECONFIG, then to the pod's service account, and then to ~/.kube/config.
	Kubeconfig string
	// Namespace defaults to the namespace of the kubeconfig's context or of the pod.
	// Setting it is an error unless the server is a cluster.
	Namespace string
	// AllNamespaces acts as a cluster's operator, who sees names as NAME@NAMESPACE. It has no effect on other servers.
	AllNamespaces bool
	// NoStart returns an error if the local daemon is not running, instead of starting it.
	NoStart bool
	// Progress, if set, receives reports of slow work, such as building an image on its first use.
	Progress func(line string)
}

// Choice is the server that Choose selected. It stays the same if the kubeconfig's current context changes later.
type Choice struct {
	// One of address and cluster is set.
	address string
	cluster *kubeapi.Server
	// namespace is empty for the operator, who acts on all of the cluster's namespaces.
	namespace string
	token     string
	noStart   bool
}

// New returns a client. If the server is the local daemon and it is not running, New starts it.
func New(ctx context.Context, options Options) (*Client, error) {
	choice, err := Choose(ctx, options)
	if err != nil {
		return nil, err
	}
	return choice.Connect(ctx, options.Progress)
}

// NewForCluster is like New, but the server must be a cluster. It ignores Options.URL and MITOS_URL.
func NewForCluster(ctx context.Context, options Options) (*Client, error) {
	cluster, err := kubeapi.Require(options.Kubeconfig, options.Namespace)
	if err != nil {
		return nil, err
	}
	choice, err := chooseCluster(cluster, options)
	if err != nil {
		return nil, err
	}
	return choice.Connect(ctx, options.Progress)
}

// Choose selects a server without connecting to it, for a program that connects many times. New is Choose followed by Connect.
// Choose may ask a cluster whether it serves mitos.
func Choose(ctx context.Context, options Options) (*Choice, error) {
	if address := strings.TrimSpace(cmp.Or(options.URL, os.Getenv("MITOS_URL"))); address != "" {
		return chooseAddress(address, options, "the server is chosen by its URL")
	}
	cluster, err := kubeapi.Find(options.Kubeconfig, options.Namespace)
	if err != nil {
		return nil, err
	} else if cluster == nil {
		return chooseAddress(Local, options, "no cluster is configured")
	}
	if serves, err := cluster.ServesMitos(ctx); err != nil {
		return nil, err
	} else if serves {
		return chooseCluster(cluster, options)
	}
	cluster.Close()
	return chooseAddress(Local, options, "the cluster at "+cluster.URL+" does not serve mitos")
}

func chooseAddress(address string, options Options, why string) (*Choice, error) {
	if options.Namespace != "" {
		return nil, api.Invalid("namespace", fmt.Sprintf("%.80q applies only to a cluster, and %s", options.Namespace, why),
			"Leave the namespace out, or use a kubeconfig whose cluster serves mitos, with neither --url nor MITOS_URL.")
	}
	token, err := FindToken(options.Token)
	if err != nil {
		return nil, err
	}
	return &Choice{address: address, token: token, noStart: options.NoStart}, nil
}

func chooseCluster(cluster *kubeapi.Server, options Options) (*Choice, error) {
	token, err := cleanToken(options.Token)
	if err != nil {
		return nil, err
	}
	choice := &Choice{cluster: cluster, token: token}
	if !options.AllNamespaces {
		choice.namespace = cluster.Namespace
	}
	return choice, nil
}

// Connect returns a client of the chosen server, and starts the local daemon if needed.
// The progress callback works as Options.Progress does.
func (choice *Choice) Connect(ctx context.Context, progress func(line string)) (_ *Client, err error) {
	if progress == nil {
		progress = func(string) {}
	}
	c := &Client{choice: *choice, progress: progress}
	if choice.cluster != nil {
		c.base, c.http = choice.cluster.URL+api.GatewayPath(choice.namespace), choice.cluster.HTTP
		return c, nil
	}
	address := choice.address
	if address == Local {
		if address, err = choice.findLocal(ctx, progress); err != nil {
			return nil, err
		}
	}
	return c, c.setAddress(address)
}
