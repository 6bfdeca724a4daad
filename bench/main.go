// Command bench measures mitos through its public API, and compares each measure with a baseline from the same run.
// docs/benchmarks.md gives the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"strings"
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
		{"refill", (*lab).refill}, {"templates", (*lab).templates}, {"workspaces", (*lab).workspaces}, {"compose", (*lab).compose},
	}
}

type options struct {
	only        *regexp.Regexp
	samples     int
	json, chart string
}

func main() {
	o := options{only: regexp.MustCompile("")}
	var names []string
	for _, g := range groups() {
		names = append(names, g.name)
	}
	flag.Func("only", "run only the groups that match this regular expression: "+strings.Join(names, ", "), func(text string) (err error) {
		o.only, err = regexp.Compile(text)
		return err
	})
	flag.IntVar(&o.samples, "samples", 20, "how many samples to take of each quick measure; slow measures take a quarter as many")
	flag.StringVar(&o.json, "json", "", "also write the results to this file")
	flag.StringVar(&o.chart, "chart", "", "also draw the results, as SVG, in this file")
	onCluster := flag.String("cluster", "", "measure on an isolated Kubernetes cluster instead, as root: claim or scale")
	flag.Parse()
	if *onCluster != "" {
		if o.json+o.chart+o.only.String() != "" {
			fmt.Fprintln(os.Stderr, "bench: -cluster cannot be combined with -only, -json or -chart")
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
	// Rows are printed as they come, so that a failure does not lose the earlier rows.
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

// failure is the value of the panic that ends the run when a measurement fails. A panic keeps error handling out of the timed code.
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

// caught returns the error of a recovered failure, or nil if there was no panic. It passes any other panic on.
func caught(value any) error {
	if f, ok := value.(failure); ok || value == nil {
		return f.error
	}
	panic(value)
}
