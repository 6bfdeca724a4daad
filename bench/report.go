package main

// This file summarises samples, and prints the rows as a Markdown table or as JSON.

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"slices"

	"mitos.run/mitos/internal/vmm"
)

// series holds the samples of one measure.
type series []float64

type summary struct {
	P50     float64 `json:"p50"`
	P99     float64 `json:"p99"`
	Samples int     `json:"samples"`
	Unit    string  `json:"unit"`
}

// summary takes percentiles by nearest rank, so with under 100 samples p99 is the largest.
func (s series) summary(unit string) summary {
	sorted := slices.Sorted(slices.Values(s))
	rank := func(share float64) float64 { return sorted[int(math.Ceil(share*float64(len(sorted))))-1] }
	return summary{rank(0.5), rank(0.99), len(s), unit}
}

func (s series) times(factor float64) (scaled series) {
	for _, sample := range s {
		scaled = append(scaled, sample*factor)
	}
	return scaled
}

func single(value float64, unit string) summary { return series{value}.summary(unit) }

// figure formats a number with at least three significant digits.
func figure(value float64) string {
	if value >= 100 {
		return fmt.Sprintf("%.0f", value)
	}
	return fmt.Sprintf("%.3g", value)
}

// row compares the median of a measure with the median of its baseline.
type row struct {
	Name         string  `json:"name"`
	Value        summary `json:"value"`
	BaselineName string  `json:"floor_name"`
	Baseline     summary `json:"floor"`
	Ratio        float64 `json:"ratio"`
	Target       float64 `json:"target"`
	// AtLeast says that the target is a lower bound.
	AtLeast bool `json:"at_least"`
	Met     bool `json:"met"`
}

func atMost(target float64, name string, value summary, baselineName string, baseline summary) row {
	ratio := value.P50 / baseline.P50
	return row{Name: name, Value: value, BaselineName: baselineName, Baseline: baseline, Ratio: ratio, Target: target, Met: ratio <= target}
}

func atLeast(target float64, name string, value summary, baselineName string, baseline summary) row {
	r := atMost(target, name, value, baselineName, baseline)
	r.AtLeast, r.Met = true, r.Ratio >= target
	return r
}

// reported returns a row that has no target.
func reported(name string, value summary, baselineName string, baseline summary) row {
	return atLeast(0, name, value, baselineName, baseline)
}

func (r row) bound() string {
	if r.AtLeast {
		return "≥ " + figure(r.Target)
	}
	return "≤ " + figure(r.Target)
}

type report struct {
	Platform vmm.Platform `json:"platform"`
	Cores    int          `json:"cores"`
	Rows     []row        `json:"rows"`
}

func (r report) title() string {
	return fmt.Sprintf("%s %s, %s isolation, %d cores", r.Platform.VMM, r.Platform.Format, r.Platform.Isolation(), r.Cores)
}

// printHeader begins a Markdown table.
func (r report) printHeader(w io.Writer) {
	fmt.Fprintf(w, "%s\n\n", r.title())
	printColumns(w)
}

func printColumns(w io.Writer) {
	fmt.Fprintln(w, "| Measure | p50 | p99 | n | Baseline | p50 | n | Ratio | Target | |\n|---|---|---|---|---|---|---|---|---|---|")
}

func (r row) print(w io.Writer) {
	verdict := map[bool]string{true: "met", false: "MISSED"}[r.Met]
	bound := r.bound()
	if r.Target == 0 {
		bound, verdict = "none", ""
	}
	fmt.Fprintf(w, "| %s | %s %s | %s | %d | %s | %s | %d | %s | %s | %s |\n", r.Name, figure(r.Value.P50), r.Value.Unit, figure(r.Value.P99),
		r.Value.Samples, r.BaselineName, figure(r.Baseline.P50), r.Baseline.Samples, figure(r.Ratio), bound, verdict)
}

func (r report) asJSON() []byte { return append(must(json.MarshalIndent(r, "", "  ")), '\n') }
