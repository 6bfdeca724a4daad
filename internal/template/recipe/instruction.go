package recipe

import (
	"fmt"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"mitos.run/mitos/internal/template/image"
)

// stageScope is the state of a Dockerfile stage while its instructions are being read.
type stageScope struct {
	*dockerfile
	*Stage
	index int
	args  []string
	// ownCmd records that this stage has set CMD. ENTRYPOINT clears a CMD that was only inherited.
	ownCmd bool
	// inExternalTrigger is set while the ONBUILD triggers of an image or a template are being read.
	inExternalTrigger bool
}

// plan adds an instruction to the stage as a step.
func (s *stageScope) plan(step *Step, command instructions.Command) (err error) {
	// A dry run has no files and none of the base's variables, so its errors mean nothing.
	if step.Action, err = s.apply(step, command); err != nil && !s.isDryRun() {
		return step.planError(err)
	}
	s.Steps = append(s.Steps, step)
	return nil
}

// variables returns the variables that instructions and commands see. If an ARG and an ENV have the same name, the later one wins.
func (s *stageScope) variables() []string {
	return MergeVariables([]string{defaultPath}, s.Env, s.args)
}

func (s *stageScope) apply(step *Step, command instructions.Command) (_ Action, err error) {
	if c, isArg := command.(*instructions.ArgCommand); isArg {
		s.args, err = s.declare(c.Args, s.args, MergeVariables([]string{defaultPath}, s.Env))
		return nil, err
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansion); ok {
		err = c.Expand(s.expander(s.variables(), false))
	}
	if c, ok := command.(instructions.SupportsSingleWordExpansionRaw); ok && err == nil {
		err = c.ExpandRaw(s.expander(s.variables(), true))
	}
	if err != nil {
		return nil, step.invalid(err.Error(), "Fix the line.")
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
		h := c.Health
		s.SetCheck(h.Test, image.CheckOptions{Interval: h.Interval, Timeout: h.Timeout, StartPeriod: h.StartPeriod, StartInterval: h.StartInterval, Retries: h.Retries})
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
		if s.StopSignal = image.ParseSignal(c.Signal); s.StopSignal == 0 {
			return step.invalid(fmt.Sprintf("there is no signal %.40q", c.Signal), "Give a name such as SIGTERM, or a number.")
		}
	case *instructions.OnbuildCommand:
		s.OnBuild = append(s.OnBuild, c.Expression)
	default:
		s.refuse(step, strings.ToUpper(step.Kind), "Remove the line.")
	}
	return nil
}

func (s *stageScope) argv(line instructions.ShellDependantCmdLine) []string {
	if line.PrependShell {
		return s.InShell(strings.Join(line.CmdLine, " "))
	}
	return line.CmdLine
}

// run plans a RUN instruction. A step has its VM to itself, with every privilege, so --security and --network=host ask for nothing more.
func (s *stageScope) run(step *Step, c *instructions.RunCommand) (Action, error) {
	for _, device := range instructions.GetDevices(c) {
		if device.Required {
			s.refuse(step, fmt.Sprintf("the required device %.80q", device.Name), "A step has none of the host's devices. Remove required, if the step can do without.")
		} else {
			s.Notes = append(s.Notes, fmt.Sprintf("line %d: the step runs without the device %.80q", step.Line, device.Name))
		}
	}
	if len(c.CmdLine) == 0 {
		return nil, step.invalid("RUN has no command", "Add a command after RUN.")
	}
	mounts, err := s.mounts(step, c)
	if err != nil {
		return nil, err
	}
	run := Run{
		Argv: s.argv(c.ShellDependantCmdLine), Env: s.variables(), Dir: s.Dir, User: s.User, Offline: instructions.GetNetwork(c) == instructions.NetworkNone,
		Mounts: mounts, Hostname: s.Hostname, ProxyEnv: s.proxyEnv,
	}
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
