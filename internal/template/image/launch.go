package image

import (
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Launch holds an image's start command and readiness check, and the settings that builds on top of the image inherit.
type Launch struct {
	Entrypoint []string `json:"entrypoint,omitempty"`
	Cmd        []string `json:"cmd,omitempty"`
	// Check is a command that succeeds once the start command is ready.
	Check        []string     `json:"check,omitempty"`
	CheckOptions CheckOptions `json:"check_options,omitzero"`
	// StopSignal is the number of the signal that asks the start command to end, or zero.
	StopSignal syscall.Signal `json:"stop_signal,omitempty"`
	// Ports lists the exposed ports as EXPOSE writes them, such as 80/tcp.
	Ports   []string          `json:"ports,omitempty"`
	Shell   []string          `json:"shell,omitempty"`
	Labels  map[string]string `json:"labels,omitempty"`
	OnBuild []string          `json:"on_build,omitempty"`
}

// CheckOptions holds the options of a HEALTHCHECK instruction. An option that was left out is zero.
type CheckOptions struct {
	Interval      time.Duration `json:"interval,omitempty"`
	Timeout       time.Duration `json:"timeout,omitempty"`
	StartPeriod   time.Duration `json:"start_period,omitempty"`
	StartInterval time.Duration `json:"start_interval,omitempty"`
	Retries       int           `json:"retries,omitempty"`
}

// SetCheck sets Check and CheckOptions from a HEALTHCHECK instruction.
func (l *Launch) SetCheck(test []string, options CheckOptions) {
	switch {
	case len(test) > 1 && test[0] == "CMD":
		l.Check, l.CheckOptions = test[1:], options
	case len(test) > 1 && test[0] == "CMD-SHELL":
		l.Check, l.CheckOptions = l.InShell(test[1]), options
	default:
		l.Check, l.CheckOptions = nil, CheckOptions{}
	}
}

// SetStart replaces the start command, and drops the settings that described the old one.
func (l *Launch) SetStart(argv []string) {
	*l = Launch{Cmd: argv, Shell: l.Shell, Labels: l.Labels, OnBuild: l.OnBuild}
}

// InShell returns the argv that runs a line in the image's shell.
func (l Launch) InShell(line string) []string {
	if len(l.Shell) == 0 {
		return []string{"/bin/sh", "-c", line}
	}
	return append(slices.Clone(l.Shell), line)
}

// ParseSignal reads a signal as STOPSIGNAL writes it, such as 9, QUIT or SIGRTMIN+3. It returns zero if there is no such signal.
func ParseSignal(text string) syscall.Signal {
	// These are the real-time signals that the C library leaves to programs.
	const firstRealTime, lastRealTime = 34, 64
	name, origin := strings.TrimPrefix(strings.ToUpper(text), "SIG"), 0
	if offset, found := strings.CutPrefix(name, "RTMIN"); found {
		name, origin = offset, firstRealTime
	} else if offset, found := strings.CutPrefix(name, "RTMAX"); found {
		name, origin = offset, lastRealTime
	}
	number, err := strconv.Atoi(name)
	if err != nil && name != "" {
		return unix.SignalNum("SIG" + strings.TrimPrefix(strings.ToUpper(text), "SIG"))
	} else if origin+number < 1 || origin+number > lastRealTime {
		return 0
	}
	return syscall.Signal(origin + number)
}
