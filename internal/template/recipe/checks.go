package recipe

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/linter"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
)

// This file runs BuildKit's build checks, which warn of likely mistakes. BuildKit's parser runs a few more by itself.

// startChecks sets up the checks as the Dockerfile's check directive asks. A finding is a note, or with error=true a problem.
func (d *dockerfile) startChecks() {
	options, _, at, _ := parser.ParseDirective("check", d.text)
	config, err := linter.ParseLintOptions(options)
	if err != nil {
		d.problems = append(d.problems, problem{at[0].Start.Line, fmt.Sprintf("%.300s", err), "Write the directive as # check=skip=NAME,NAME;error=true."})
		config = &linter.Config{}
	}
	config.Warn = func(rule, _, _, message string, at []parser.Range) {
		line, finding := at[0].Start.Line, fmt.Sprintf("%.300s (%s)", message, rule)
		if config.ReturnAsError {
			d.problems = append(d.problems, problem{line, finding, "Fix the line, or add the check's name to skip= in the check directive."})
		} else if len(d.Notes) < maxProblems {
			d.Notes = append(d.Notes, fmt.Sprintf("line %d: %s", line, finding))
		}
	}
	d.lint = linter.New(config)
}

// checkFile runs the checks that cover the whole file, including stages that are not built.
func (d *dockerfile) checkFile(parsed *parser.Result) {
	for _, warning := range parsed.Warnings {
		if warning.URL == linter.RuleNoEmptyContinuation.URL {
			d.lint.Run(&linter.RuleNoEmptyContinuation, []parser.Range{*warning.Location}, linter.RuleNoEmptyContinuation.Format())
		}
	}
	d.checkCasing(parsed.AST.Children)
	for index, stage := range d.stages {
		lint := d.lint.WithMergedConfigFromComments(stage.Comments)
		if _, taken := instructions.HasStage(d.stages[:index], stage.Name); taken && stage.Name != "" {
			lint.Run(&linter.RuleDuplicateStageName, stage.Location, linter.RuleDuplicateStageName.Format(stage.Name))
		}
		if stage.Name == Scratch || stage.Name == "context" {
			lint.Run(&linter.RuleReservedStageName, stage.Location, linter.RuleReservedStageName.Format(stage.Name))
		}
		if stage.Platform == "$TARGETPLATFORM" || stage.Platform == "${TARGETPLATFORM}" {
			lint.Run(&linter.RuleRedundantTargetPlatform, stage.Location, linter.RuleRedundantTargetPlatform.Format(stage.Platform))
		}
	}
}

// checkCasing reports each keyword that is not written in the same case as most keywords are.
func (d *dockerfile) checkCasing(nodes []*parser.Node) {
	upperLead := 0
	for _, node := range nodes {
		if node.Value == strings.ToUpper(node.Value) {
			upperLead++
		} else if node.Value == strings.ToLower(node.Value) {
			upperLead--
		}
	}
	casing, convert := "uppercase", strings.ToUpper
	if upperLead < 0 {
		casing, convert = "lowercase", strings.ToLower
	}
	for _, node := range nodes {
		if node.Value != convert(node.Value) {
			message := linter.RuleConsistentInstructionCasing.Format(node.Value, casing)
			d.lint.WithMergedConfigFromComments(node.PrevComment).Run(&linter.RuleConsistentInstructionCasing, node.Location(), message)
		}
	}
}

// checkInstruction runs the checks of one instruction, after its variables have been expanded. earlier holds the stage's instructions before it.
func (s *stageScope) checkInstruction(command instructions.Command, earlier []instructions.Command) {
	lint, keyword := s.lint.WithMergedConfigFromComments(command.Comments()), strings.ToUpper(command.Name())
	report := func(rule linter.LinterRuleI, message string) { lint.Run(rule, command.Location(), message) }
	repeats := slices.ContainsFunc(earlier, func(other instructions.Command) bool { return strings.EqualFold(other.Name(), keyword) })
	if repeats && slices.Contains([]string{"CMD", "ENTRYPOINT", "HEALTHCHECK"}, keyword) {
		report(&linter.RuleMultipleInstructionsDisallowed, linter.RuleMultipleInstructionsDisallowed.Format(keyword))
	}
	var variables []string
	var pairs instructions.KeyValuePairs
	var launch instructions.ShellDependantCmdLine
	switch c := command.(type) {
	case *instructions.CmdCommand:
		launch = c.ShellDependantCmdLine
	case *instructions.EntrypointCommand:
		launch = c.ShellDependantCmdLine
	case *instructions.LabelCommand:
		pairs = c.Labels
	case *instructions.EnvCommand:
		pairs = c.Env
		for _, pair := range c.Env {
			variables = append(variables, pair.Key)
		}
	case *instructions.ArgCommand:
		for _, arg := range c.Args {
			variables = append(variables, arg.Key)
		}
	case *instructions.WorkdirCommand:
		if !repeats && !path.IsAbs(c.Path) {
			report(&linter.RuleWorkdirRelativePath, linter.RuleWorkdirRelativePath.Format(c.Path))
		}
	}
	if launch.PrependShell && len(s.Shell) == 0 {
		report(&linter.RuleJSONArgsRecommended, linter.RuleJSONArgsRecommended.Format(keyword))
	}
	if len(pairs) > 0 && pairs[0].NoDelim {
		report(&linter.RuleLegacyKeyValueFormat, linter.RuleLegacyKeyValueFormat.Format(keyword))
	}
	for _, name := range variables {
		if suggestsSecret(name) {
			report(&linter.RuleSecretsUsedInArgOrEnv, linter.RuleSecretsUsedInArgOrEnv.Format(keyword, name))
		}
	}
}

// suggestsSecret reports whether a variable's name, such as NPM_TOKEN, suggests that its value is a secret.
func suggestsSecret(name string) bool {
	hasWord := func(words string) bool {
		return slices.ContainsFunc(strings.Split(strings.ToLower(name), "_"), func(word string) bool { return slices.Contains(strings.Fields(words), word) })
	}
	return hasWord("apikey auth credential credentials key passwd password pword secret token") && !hasWord("file public version")
}
