package main

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/egress"
)

// egress times a download from a server on the host's loopback. Its baseline is the same download from a server inside the guest.
func (l *lab) egress() []row {
	const size = 64
	content := make([]byte, size<<20)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	go http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { //nolint:errcheck // it returns only when the listener is closed
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	}))
	id := l.create(api.CreateRequest{Image: "shell", Network: api.Network{Allow: []string{listener.Addr().String()}}})
	l.sh(id, fmt.Sprintf("head -c %d /dev/zero > /dev/shm/data; httpd -p 8000 -h /dev/shm", len(content)))
	rate := func(host string, port int) float64 {
		l.settle()
		return size * 1000 / timed(func() { l.sh(id, fmt.Sprintf("wget -qO /dev/null http://%s:%d/data", host, port)) })
	}
	var proxied, local series
	for range l.fewSamples() {
		proxied, local = append(proxied, rate(egress.HostName, listener.Addr().(*net.TCPAddr).Port)), append(local, rate("127.0.0.1", 8000))
	}
	return []row{reported("A download through the egress proxy", proxied.summary("MiB/s"), "the guest's own loopback", local.summary("MiB/s"))}
}
