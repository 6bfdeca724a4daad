package recipe

import (
	"fmt"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
)

// stageScope is the state of a Dockerfile stage while its instructions are being read.
type stageScope struct {
	*dockerfile
	*Stage
	index int
	args  []string
	// ownCmd records that this stage has set CMD. ENTRYPOINT clears a CMD that was only inherited.
	ownCmd bool
}

// variables returns the variables that instructions and commands see. If an ARG and an ENV have the same name, the later one wins.
func (s *stageScope) variables() []string { return merge([]string{defaultPath}, s.Env, s.args) }

func (s *stageScope) apply(step *Step, command instructions.Command) (_ Action, err error) {
	if c, isArg := command.(*instructions.ArgCommand); isArg {
		s.args, err = s.declare(c.Args, s.args, s.Env)
		return nil, err
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansion); ok {
		err = c.Expand(s.expander(s.variables(), false))
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansionRaw); ok && err == nil {
		err = c.ExpandRaw(s.expander(s.variables(), true))
	}
	if err != nil {
		return nil, invalidDockerfile(step.Line, fmt.Sprintf("%.300s", err), "Fix the line.")
	}
	switch c := command.(type) {
	case *instructions.RunCommand:
		return s.run(step, c)
	case *instructions.CopyCommand:
		return s.copy(step, c)
	case *instructions.AddCommand:
		return s.add(step, c)
	case *instructions.WorkdirCommand:
		return s.setWorkdir(c.Path), nil
	case *instructions.VolumeCommand:
		return s.addVolumes(c.Volumes)
	}
	return nil, s.configure(step, command)
}

// configure applies an instruction that changes no file.
func (s *stageScope) configure(step *Step, command instructions.Command) (err error) {
	switch c := command.(type) {
	case *instructions.EnvCommand:
		for _, pair := range c.Env {
			if s.Env, err = withVariable(s.Env, pair.Key, pair.Value); err != nil {
				return err
			}
			s.args = without(s.args, pair.Key)
		}
	case *instructions.UserCommand:
		s.User = c.User
	case *instructions.ShellCommand:
		s.Shell = c.Shell
	case *instructions.CmdCommand:
		s.Cmd, s.ownCmd = s.argv(c.ShellDependantCmdLine), true
	case *instructions.EntrypointCommand:
		s.Entrypoint = s.argv(c.ShellDependantCmdLine)
		if !s.ownCmd {
			s.Cmd = nil
		}
	case *instructions.HealthCheckCommand:
		s.SetCheck(c.Health.Test)
	case *instructions.ExposeCommand:
		ports, err := s.expander(s.variables(), false)(strings.Join(c.Ports, " "))
		s.Ports = append(s.Ports, strings.Fields(ports)...)
		return err
	case *instructions.LabelCommand:
		for _, pair := range c.Labels {
			s.Labels[pair.Key] = pair.Value
		}
	case *instructions.MaintainerCommand:
		s.Labels["maintainer"] = c.Maintainer
	case *instructions.StopSignalCommand:
		return step.unsupported("STOPSIGNAL", "Remove it. A sandbox ends with its VM, and no signal is sent.")
	default:
		return step.unsupported(strings.ToUpper(step.Kind), "Remove it, or replace it with the instructions that it stands for.")
	}
	return nil
}

func (s *stageScope) argv(line instructions.ShellDependantCmdLine) []string {
	if line.PrependShell {
		return s.InShell(strings.Join(line.CmdLine, " "))
	}
	return line.CmdLine
}

func (s *stageScope) run(step *Step, c *instructions.RunCommand) (Action, error) {
	switch {
	case len(instructions.GetMounts(c)) > 0:
		return nil, step.unsupported("RUN --mount", "Remove a cache or tmpfs mount. Replace a bind mount with COPY, in a separate stage if the files must not stay in the template.")
	case slices.ContainsFunc(c.FlagsUsed, func(flag string) bool { return flag != "network" }):
		return nil, step.unsupported("RUN --"+strings.Join(slices.Sorted(slices.Values(c.FlagsUsed)), " --"), "Remove the flag. A step has its VM to itself, and none of the host's devices.")
	case instructions.GetNetwork(c) == instructions.NetworkHost:
		return nil, step.unsupported("RUN --network=host", "List the hosts that the step needs in network.build_allow.")
	case len(c.CmdLine) == 0:
		return nil, invalidDockerfile(step.Line, "RUN has no command", "Add a command after RUN.")
	}
	run := Run{Argv: s.argv(c.ShellDependantCmdLine), Env: s.variables(), Dir: s.Dir, User: s.User, Offline: instructions.GetNetwork(c) == instructions.NetworkNone}
	if len(c.Files) == 0 {
		return run, nil
	}
	line := strings.Join(c.CmdLine, " ")
	if heredoc, _ := parser.ParseHeredoc(line); heredoc == nil || len(c.Files) > 1 {
		// The shell reads the heredocs itself.
		for _, file := range c.Files {
			line += "\n" + file.Data + file.Name
		}
	} else if c.Files[0].Chomp {
		line = parser.ChompHeredocContent(c.Files[0].Data)
	} else {
		line = c.Files[0].Data
	}
	run.Argv = s.InShell(line)
	if strings.HasPrefix(line, "#!") {
		run.Argv, run.Script = nil, line
	}
	return run, nil
}
