package formats

import (
	"mitos.run/mitos/internal/guest/protocol"
)

// Messages returns an empty request and an empty reply for each agent operation that has either.
// In the sample, a request's frame has the id 1, and a reply's frame has the id 2.
func Messages() map[protocol.Op][2]any {
	return map[protocol.Op][2]any{
		protocol.OpError:     {nil, &protocol.Error{}},
		protocol.OpHello:     {&protocol.Hello{}, &protocol.HelloReply{}},
		protocol.OpHandshake: {&protocol.Handshake{}},
		protocol.OpClock:     {&protocol.Clock{}},
		protocol.OpMount:     {&protocol.Mount{}},
		protocol.OpVolume:    {&protocol.Volume{}},
		protocol.OpVitals:    {nil, &protocol.Vitals{}},
		protocol.OpHome:      {&protocol.User{}, &protocol.Path{}},
		protocol.OpStart:     {&protocol.Start{}, &protocol.Process{}},
		protocol.OpOutput:    {&protocol.Output{}, &protocol.OutputReply{}},
		protocol.OpInput:     {&protocol.Input{}, &protocol.InputReply{}},
		protocol.OpSignal:    {&protocol.Signal{}},
		protocol.OpForget:    {&protocol.ProcessRef{}},
		protocol.OpProcesses: {nil, &protocol.ProcessList{}},
		protocol.OpDetach:    {&protocol.ProcessRef{}},
		protocol.OpResize:    {&protocol.Resize{}},
		protocol.OpOpen:      {&protocol.Open{}},
		protocol.OpRead:      {&protocol.Read{}},
		protocol.OpCreate:    {&protocol.Create{}},
		protocol.OpWrite:     {&protocol.Handle{}},
		protocol.OpCommit:    {&protocol.Handle{}},
		protocol.OpClose:     {&protocol.Handle{}},
		protocol.OpRemove:    {&protocol.Path{}},
		protocol.OpReadDir:   {&protocol.ReadDir{}, &protocol.ReadDirReply{}},
		protocol.OpMkdir:     {&protocol.Mkdir{}},
		protocol.OpBuffer:    {&protocol.Handle{}},
		protocol.OpStat:      {&protocol.Path{}, &protocol.Entry{}},
		protocol.OpMove:      {&protocol.Move{}},
		protocol.OpLink:      {&protocol.Link{}},
		protocol.OpDial:      {&protocol.Dial{}},
		protocol.OpWatch:     {&protocol.Watch{}, &protocol.Change{}},
		protocol.OpReceive:   {&protocol.Read{}, &protocol.Received{}},
		protocol.OpSend:      {&protocol.Send{}, &protocol.InputReply{}},
	}
}

// Tools returns an empty request for each of the agent's tools.
func Tools() map[string]any {
	return map[string]any{
		protocol.ToolPack: &protocol.Pack{}, protocol.ToolUnpack: &protocol.Unpack{}, protocol.ToolChanges: &protocol.Changes{}, protocol.ToolEdits: &protocol.Edits{},
	}
}

// Member returns the archive member that the samples hold.
func Member() protocol.Member {
	m := protocol.Member{Name: "name", Target: "target", Attributes: protocol.Attributes{Size: 1, Modified: 2, Mode: 3, UID: 4, GID: 5, Device: 6, Flags: protocol.HardLink | protocol.Opaque}}
	m.Extend("user.a", "b")
	return m
}
