package testbed

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"mitos.run/mitos/internal/template/apt"
)

// Series holds a scrape's values, under keys such as `mitos_sandboxes{phase="Ready"}`.
type Series map[string]float64

// ParseSeries reads Prometheus's text format.
func ParseSeries(text string) Series {
	series := Series{}
	for line := range strings.Lines(text) {
		if at := strings.LastIndexByte(line, ' '); at > 0 && line[0] != '#' {
			series[line[:at]], _ = strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
		}
	}
	return series
}

// Scrape reads the metrics from an address that needs no token.
func Scrape(address string) (Series, error) {
	once := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	reply, err := once.Get("http://" + address + "/metrics")
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if reply.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", reply.Status, text)
	}
	return ParseSeries(string(text)), err
}

// Prometheus returns the folder that holds prometheus and promtool. Unless they are on the PATH, it unpacks their packages into the cache.
func (b *Bed) Prometheus(ctx context.Context) (string, error) {
	if path, err := exec.LookPath("promtool"); err == nil {
		return filepath.Dir(path), nil
	}
	root, err := b.Unpack(ctx, "prometheus", func(index *apt.Index, root string) error {
		_ = index.Extract(ctx, "promtool", root) // promtool is a separate package only since Debian 13
		return index.Extract(ctx, "prometheus", root)
	})
	return filepath.Join(root, "usr/bin"), err
}
