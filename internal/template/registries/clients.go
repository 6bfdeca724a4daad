package registries

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"mitos.run/mitos/internal/template/apt"
)

func askApt(ctx context.Context) ([]string, error) {
	mirror, err := apt.Find(ctx)
	if err != nil {
		return nil, err
	}
	hosts := slices.DeleteFunc(mirror.PublicHosts(), func(host string) bool { return !isPublicName((&url.URL{Host: host}).Hostname()) })
	if len(hosts) == 0 {
		return nil, errors.New("none of its sources has a host name that a guest can use")
	}
	return hosts, nil
}

func askPip(ctx context.Context) ([]string, error) {
	return hostsPrintedBy(command(ctx, "python3", "-c", "from pip._internal.models.index import PyPI as i; print(i.url, i.file_storage_domain)"))
}

func askNpm(ctx context.Context) ([]string, error) {
	return hostsPrintedBy(command(ctx, "npm", "config", "get", "registry"))
}

// goDownloads is the cloud storage to which Go's module proxy redirects the download of a large module.
const goDownloads = "storage.googleapis.com"

// askGo asks for Go's default hosts and ignores the server's settings, because a guest's Go uses the defaults.
func askGo(ctx context.Context) ([]string, error) {
	cmd := command(ctx, "go", "env", "GOPROXY", "GOSUMDB")
	cmd.Env = append(cmd.Env, "GOENV=off", "GOPROXY=", "GOSUMDB=", "GOTOOLCHAIN=local")
	hosts, err := hostsPrintedBy(cmd)
	if err != nil {
		return nil, err
	}
	return append(hosts, goDownloads), nil
}

// askHuggingFace also allows the subdomains of the hub's hosts, because files are served from many of them.
func askHuggingFace(ctx context.Context) ([]string, error) {
	cmd := command(ctx, "python3", "-c", "from huggingface_hub.constants import HF_URL_HOSTS; print(*sorted(HF_URL_HOSTS))")
	cmd.Env = slices.DeleteFunc(cmd.Env, func(variable string) bool { return strings.HasPrefix(variable, "HF_ENDPOINT=") })
	hosts, err := hostsPrintedBy(cmd)
	var rules []string
	for _, host := range hosts {
		if !slices.ContainsFunc(hosts, func(parent string) bool { return strings.HasSuffix(host, "."+parent) }) {
			rules = append(rules, host, "*."+host)
		}
	}
	return rules, err
}

// askCargo runs cargo with a proxy that refuses every request, and sees which host cargo asked for.
// No stable cargo command prints that host.
func askCargo(ctx context.Context) ([]string, error) {
	emptyHome, err := os.MkdirTemp("", "mitos-cargo-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(emptyHome)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	wanted := make(chan string, 1)
	proxy := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		select {
		case wanted <- request.URL.Hostname():
		default:
		}
		w.WriteHeader(http.StatusForbidden)
	})}
	go proxy.Serve(listener) //nolint:errcheck // Close ends it
	defer proxy.Close()

	cmd := command(ctx, "cargo", "search", "anything")
	cmd.Env = append(cmd.Env, "CARGO_HOME="+emptyHome, "CARGO_HTTP_PROXY=http://"+listener.Addr().String(), "no_proxy=", "NO_PROXY=",
		"CARGO_NET_RETRY=0", "CARGO_NET_OFFLINE=false", "CARGO_REGISTRIES_CRATES_IO_PROTOCOL=sparse", "RUSTUP_AUTO_INSTALL=0")
	err = cmd.Run()
	select {
	case host := <-wanted:
		// Crates come from a sibling of the index's host. An older cargo asks for a git server instead, which is not accepted.
		if domain, sparse := strings.CutPrefix(host, "index."); sparse && strings.Contains(domain, ".") {
			return []string{domain, "*." + domain}, nil
		}
	default:
	}
	return nil, errors.Join(errors.New("cargo asked for no sparse index"), err)
}

func command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Env = "/", os.Environ()
	return cmd
}

// hostsPrintedBy runs a command that prints URLs or host names. It keeps only the hosts, since a URL may hold credentials.
func hostsPrintedBy(cmd *exec.Cmd) (hosts []string, _ error) {
	output, err := cmd.Output()
	if err != nil {
		return nil, err
	}
	for word := range strings.FieldsSeq(string(output)) {
		if !strings.Contains(word, "://") {
			word = "//" + word
		}
		// Go lists several proxies, the preferred one first.
		first, _, _ := strings.Cut(word, ",")
		if parsed, err := url.Parse(first); err == nil && isPublicName(parsed.Hostname()) {
			hosts = append(hosts, parsed.Host)
		}
	}
	if hosts == nil {
		return nil, fmt.Errorf("%s printed no registry's name", cmd.Args[0])
	}
	return hosts, nil
}

// isPublicName reports whether host is a dotted DNS name. An IP address is refused, because a rule for it could open the server's private network.
func isPublicName(host string) bool { return strings.Contains(host, ".") && net.ParseIP(host) == nil }
