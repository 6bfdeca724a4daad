package agent

import "mitos.run/mitos/internal/guest/protocol"

// listedArgv limits the bytes of each command line in a process list, because the whole list must fit in one frame.
const listedArgv = 512

func (t *processTable) list(struct{}) (list protocol.ProcessList, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.processes {
		list.Processes = append(list.Processes, p.describe())
	}
	return list, nil
}

func (p *process) describe() protocol.Process {
	exit, _ := p.output.status()
	return protocol.Process{ID: p.id, PID: p.pid, Argv: p.argv, Dir: p.dir, Terminal: p.terminal, Started: p.started.UnixNano(), Printed: p.output.printed(), Exit: exit}
}

func abbreviate(argv []string) (short []string) {
	room := listedArgv
	for _, arg := range argv {
		if len(arg) >= room {
			return append(short, arg[:room]+"…")
		}
		short, room = append(short, arg), room-len(arg)-1
	}
	return short
}
