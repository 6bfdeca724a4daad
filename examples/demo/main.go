// Command demo loads data into a Python process, forks it live into three, and asks each copy its own question.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"mitos.run/mitos/api"
	"mitos.run/mitos/client"
)

// worker is a Python program whose data exists only in its memory. It answers one question about that data.
const worker = `
import numpy as np
rolls = np.random.default_rng().integers(1, 7, size=(4_000_000, 2), dtype=np.int32)
print(f"{len(rolls):,} rolls of two dice ({rolls.nbytes >> 20} MiB), the first being {rolls[0]}")
print(eval(input()), end=f"  (first roll {rolls[0]})")
`

func questions() []string {
	return []string{
		"rolls.sum() / len(rolls)",
		"np.count_nonzero(rolls[:, 0] == rolls[:, 1])",
		"np.bincount(rolls[:, 0] + rolls[:, 1]).argmax()",
	}
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", api.AsError(err).Explain())
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	server, err := client.New(ctx, client.Options{Progress: func(line string) { fmt.Fprintln(os.Stderr, line) }})
	if err != nil {
		return err
	}
	terminate := func(id string) { _ = server.Sandbox(id).Terminate(context.WithoutCancel(ctx)) }

	began := time.Now()
	created, err := server.Create(ctx, api.CreateRequest{Image: "python", TTLSeconds: 900})
	if err != nil {
		return err
	}
	defer terminate(created.ID)
	step(&began, "Started %s, a Python microVM with %s isolation", created.ID, created.Isolation)

	parent := server.Sandbox(created.ID)
	process, err := parent.Start(ctx, api.ProcessRequest{ExecRequest: api.ExecRequest{Code: worker}, OpenStdin: true})
	if err != nil {
		return err
	}
	loaded, err := readLine(ctx, parent.Process(process.ID), 0)
	if err != nil {
		return err
	}
	step(&began, "Loaded %s", loaded)

	fork, err := parent.Fork(ctx, api.ForkRequest{Replicas: new(len(questions()))})
	if err != nil {
		return err
	}
	for _, child := range fork.Sandboxes {
		defer terminate(child.ID)
	}
	step(&began, "Forked it into %d; the parent was paused for %.1f ms", len(fork.Sandboxes), fork.PauseMS)

	answers := make([]string, len(fork.Sandboxes))
	var group errgroup.Group
	for i, child := range fork.Sandboxes {
		group.Go(func() (err error) {
			// The process keeps running in each child, under the same id.
			copied := server.Sandbox(child.ID).Process(process.ID)
			if err := copied.WriteStdin(ctx, strings.NewReader(questions()[i]), true); err != nil {
				return err
			}
			answers[i], err = readLine(ctx, copied, len(loaded)+1)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	step(&began, "Each child computed from that memory:")
	for i, child := range fork.Sandboxes {
		fmt.Printf("%10s  %s  %-47s = %s\n", "", child.ID, questions()[i], answers[i])
	}
	return printMemory(ctx, server, fork.Sandboxes)
}

func step(began *time.Time, format string, args ...any) {
	fmt.Printf("%7d ms  %s\n", time.Since(*began).Milliseconds(), fmt.Sprintf(format, args...))
	*began = time.Now()
}

var errWholeLine = errors.New("a whole line has come")

// readLine reads one line of a process's output, starting at an offset.
func readLine(ctx context.Context, process *client.Process, offset int) (string, error) {
	var stdout, stderr []byte
	exit, err := process.Follow(ctx, api.Offsets{Stdout: int64(offset)}, func(event api.Event) error {
		if event.Type == api.EventStderr {
			stderr = append(stderr, event.Data...)
			return nil
		}
		stdout = append(stdout, event.Data...)
		if bytes.HasSuffix(stdout, []byte("\n")) {
			return errWholeLine
		}
		return nil
	})
	if err != nil && !errors.Is(err, errWholeLine) {
		return "", err
	} else if exit.ExitCode != 0 {
		return "", fmt.Errorf("the worker failed: %s", stderr)
	}
	return strings.TrimSuffix(string(stdout), "\n"), nil
}

func printMemory(ctx context.Context, server *client.Client, children []api.Sandbox) error {
	metering, err := server.Metering(ctx)
	if err != nil {
		return err
	}
	var shared int64
	var own []string
	for _, usage := range metering.Sandboxes {
		if slices.ContainsFunc(children, func(child api.Sandbox) bool { return child.ID == usage.ID }) {
			shared, own = usage.SharedMemoryBytes, append(own, fmt.Sprint(usage.UniqueMemoryBytes>>20))
		}
	}
	fmt.Printf("\nThe children share one copy of %d MiB of memory. Their own, with the VMM's: %s MiB.\n", shared>>20, strings.Join(own, ", "))
	return nil
}
