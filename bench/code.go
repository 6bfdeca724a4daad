package main

import (
	"fmt"

	"mitos.run/mitos/api"
)

// cells compares a code cell, which runs in an interpreter that is already started, with starting Python for the same code.
func (l *lab) cells() []row {
	const sum = "1+1"
	id := l.newSandbox()
	cell := func() {
		if result := must(l.server.Sandbox(id).RunCode(l.ctx, api.CodeRequest{Code: sum}, nil)); result.Text == nil || *result.Text != "2" {
			check(fmt.Errorf("%s gave %+v", sum, result))
		}
	}
	command := func() { check(l.run(id, api.ExecRequest{Argv: []string{"python", "-c", sum}})) }
	l.settle()
	var warm, cold series
	const warmUp = 5
	for range warmUp + 2*l.samples {
		warm, cold = append(warm, timed(cell)), append(cold, timed(command))
	}
	return []row{atMost(1.0/10, "A warm cell, 1+1", warm[warmUp:].summary("ms"), "python -c", cold[warmUp:].summary("ms"))}
}
