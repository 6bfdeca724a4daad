package protocol

import "time"

// Op names what a frame asks for, or marks it as a reply.
type Op uint16

// These are the operations, each with its request and its reply. Their numbers must never change.
const (
	OpReply Op = 1
	OpError Op = 2 // Error

	OpHello     Op = 10 // Hello → HelloReply
	OpFreeze    Op = 11
	OpThaw      Op = 12
	OpHandshake Op = 13 // Handshake
	OpSync      Op = 14
	OpClock     Op = 15 // Clock
	OpMount     Op = 16 // Mount
	OpVolume    Op = 17 // Volume
	OpVitals    Op = 18 // → Vitals
	OpHome      Op = 19 // User → Path

	OpStart     Op = 20 // Start → Process
	OpOutput    Op = 21 // Output → OutputReply, with data
	OpInput     Op = 22 // Input, with data → InputReply
	OpSignal    Op = 23 // Signal
	OpForget    Op = 24 // ProcessRef
	OpProcesses Op = 25 // → ProcessList
	OpDetach    Op = 26 // ProcessRef
	OpResize    Op = 27 // Resize

	OpOpen    Op = 30 // Open
	OpRead    Op = 31 // Read → data
	OpCreate  Op = 32 // Create
	OpWrite   Op = 33 // Handle, with data
	OpCommit  Op = 34 // Handle
	OpClose   Op = 35 // Handle
	OpRemove  Op = 36 // Path
	OpReadDir Op = 37 // ReadDir → ReadDirReply
	OpMkdir   Op = 38 // Mkdir
	OpBuffer  Op = 39 // Handle: a file in memory, to write and then give to a Start
	OpStat    Op = 40 // Path → Entry
	OpMove    Op = 41 // Move
	OpLink    Op = 42 // Link

	// A stream is a handle, and OpClose closes it.
	OpDial    Op = 50 // Dial
	OpWatch   Op = 51 // Watch
	OpReceive Op = 52 // Read → Received, with data
	OpSend    Op = 53 // Send, with data → InputReply
)

// Repeatable reports whether running a call twice does no harm.
// The agent runs any other call only once, and answers a repeat with the reply that it remembers.
func (op Op) Repeatable() bool {
	switch op {
	case OpHello, OpOutput, OpProcesses, OpRead, OpReadDir, OpStat, OpReceive, OpVitals, OpHome:
		return true
	default:
		return false
	}
}

// MaxWait is the longest time that the agent waits for a process or a stream before it replies to a call.
const MaxWait = 10 * time.Second

// ModulesDir is the folder of the initramfs whose kernel modules the agent loads, in order of name.
const ModulesDir = "modules"

// MemoryDir is the guest folder that holds mitos's own files. It is in memory, so its files end up on no disk and in no layer.
const MemoryDir = "/dev/.mitos/"

// Error is the reply to a call that failed.
type Error struct {
	// Errno is the Linux error number, where there is one. An unknown operation gives ENOSYS.
	Errno   int    `json:"errno,omitempty"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }
