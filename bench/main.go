// Command bench measures mitos through its public API, against floors from the same run. docs/benchmarks.md gives the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
)

// group is a set of rows that share their set-up.
type group struct {
	name    string
	measure func(*lab) []row
}

func groups() []group {
	return []group{
		{"create", (*lab).creates}, {"exec", (*lab).execs}, {"code", (*lab).cells}, {"pause", (*lab).pauses}, {"fork", (*lab).forks},
		{"layers", (*lab).layers}, {"checkpoints", (*lab).checkpoints}, {"rollbacks", (*lab).rollbacks}, {"reclaim", (*lab).reclaim},
		{"memory", (*lab).memory}, {"depth", (*lab).depth}, {"scale", (*lab).scale}, {"files", (*lab).files}, {"egress", (*lab).egress},
		{"templates", (*lab).templates}, {"workspaces", (*lab).workspaces},
	}
}

type options struct {
	only        *regexp.Regexp
	samples     int
	json, chart string
}

func main() {
	o := options{only: regexp.MustCompile("")}
	flag.Func("only", "run the groups that match: create, exec, code, pause, fork, layers, checkpoints, rollbacks, reclaim, memory, depth, scale, files, egress, templates, workspaces", func(text string) (err error) {
		o.only, err = regexp.Compile(text)
		return err
	})
	flag.IntVar(&o.samples, "samples", 20, "samples of each quick measure; slow ones take a quarter of that")
	flag.StringVar(&o.json, "json", "", "also write the results to this file")
	flag.StringVar(&o.chart, "chart", "", "also draw them, as SVG, in this file")
	onCluster := flag.String("cluster", "", "measure on a sealed Kubernetes cluster instead, as root: claim or scale")
	flag.Parse()
	if *onCluster != "" {
		if o.json+o.chart+o.only.String() != "" {
			fmt.Fprintln(os.Stderr, "bench: -cluster goes with -samples alone")
			os.Exit(2)
		}
		runOnCluster(*onCluster, max(o.samples, 1))
	}
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(o options) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	l := &lab{ctx: ctx, samples: max(o.samples, 1)}
	defer func() { err = errors.Join(err, caught(recover()), l.close()) }()
	l.open()

	results := report{Platform: l.bare.Platform(), Cores: cores()}
	// Rows are printed as they come, so that a failure does not cost the ones before it.
	results.printHeader(os.Stdout)
	for _, g := range groups() {
		if o.only.MatchString(g.name) {
			for _, measured := range g.measure(l) {
				measured.print(os.Stdout)
				results.Rows = append(results.Rows, measured)
			}
			l.terminateAll()
		}
	}
	return errors.Join(writeIfNamed(o.json, results.asJSON), writeIfNamed(o.chart, results.asChart))
}

func writeIfNamed(path string, content func() []byte) error {
	if path == "" {
		return nil
	}
	return os.WriteFile(path, content(), 0o644)
}

// A measurement that fails ends the run. It does so by a panic, which keeps error handling out of the timed code.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func caught(value any) error {
	if f, ok := value.(failure); ok || value == nil {
		return f.error
	}
	panic(value)
}
