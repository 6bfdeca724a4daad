package agent

import (
	"fmt"
	"syscall"

	"mitos.run/mitos/internal/guest/protocol"
)

func (t *processTable) output(request protocol.Output, _ []byte) (protocol.OutputReply, []byte, error) {
	p, err := t.find(request.ID)
	if err != nil {
		return protocol.OutputReply{}, nil, err
	}
	reply, data := p.output.read(request)
	return reply, data, nil
}

func (t *processTable) input(request protocol.Input, data []byte) (reply protocol.InputReply, _ []byte, err error) {
	p, err := t.find(request.ID)
	if err != nil {
		return reply, nil, err
	}
	if request.Attach {
		reply.From = p.output.attach()
	}
	if reply.Written, err = writeSome(p.stdin, data); err != nil {
		return reply, nil, fmt.Errorf("standard input is closed: %w", syscall.EPIPE)
	}
	switch {
	case !request.Close || reply.Written < len(data):
	case p.terminal:
		_, _ = writeSome(p.stdin, []byte(endOfInput)) // the command may have ended
	default:
		p.stdin.Close()
	}
	return reply, nil, nil
}

func (t *processTable) detach(request protocol.ProcessRef) error {
	return t.with(request.ID, func(p *process) error { p.output.detach(); return nil })
}

func (t *processTable) detachAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, p := range t.processes {
		p.output.detach()
	}
}
