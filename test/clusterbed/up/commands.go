package main

import (
	"fmt"
	"net/http"
	"sync"

	"mitos.run/mitos/test/clusterbed"
)

// commands returns the HTTP handler through which a developer reloads images, and kills, starts and runs commands on nodes.
func commands(cluster *clusterbed.Cluster) http.Handler {
	mux := http.NewServeMux()
	var mu sync.Mutex
	handle := func(path string, do func(http.ResponseWriter, *http.Request) error) {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if err := do(w, r); err != nil {
				http.Error(w, fmt.Sprint("failed: ", err), http.StatusInternalServerError)
			}
		})
	}
	handle("/reload", func(_ http.ResponseWriter, r *http.Request) error { return cluster.ReloadImages(r.Context()) })
	for _, node := range cluster.Nodes {
		handle("/kill/"+node.Name, func(http.ResponseWriter, *http.Request) error { return node.Kill() })
		handle("/start/"+node.Name, func(_ http.ResponseWriter, r *http.Request) error { return node.Start(r.Context()) })
		handle("/run/"+node.Name, func(w http.ResponseWriter, r *http.Request) error {
			shell := node.Command(r.Context(), "sh")
			shell.Stdin = r.Body
			output, err := shell.CombinedOutput()
			fmt.Fprintf(w, "%s", output)
			return err
		})
	}
	return mux
}
