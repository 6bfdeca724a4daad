package protocol

// Paths and file names are []byte, since they need not be UTF-8. Times are Unix nanoseconds.

// Hello identifies the host's client to the agent. It is a client's first call, and opens every connection on a serial port.
type Hello struct {
	// Client is the same across one host client's reconnections. A new value means that the old client
	// is gone, as after a fork or a daemon restart: its commands move to the background and its files close.
	Client uint64 `json:"client"`
}

// HelloReply tells the host what this agent understands.
type HelloReply struct {
	Version int `json:"version"`
}

// Clock moves the guest's clock forward after the VM was stopped. It never sets the clock back.
type Clock struct {
	Time int64 `json:"time"`
}

// Handshake makes a booted or restored guest unique, and only then thaws it.
type Handshake struct {
	Entropy   []byte `json:"entropy"`
	Time      int64  `json:"time"`
	Hostname  string `json:"hostname"`
	MachineID string `json:"machine_id"`
	// Continued is set if this guest is not a copy. It then keeps its identity, and its processes are not told to reseed.
	Continued bool `json:"continued,omitempty"`
	// Fresh lists the mount paths of volumes to empty. The call fails with EBUSY if one of them is in use.
	Fresh []string `json:"fresh,omitempty"`
}

// Mount mounts the disks as the guest's root. Before this call the guest has read no disk, so its snapshot can resume with any disks.
type Mount struct {
	Overlays int `json:"overlays,omitempty"`
	// Modules says that the disk after the overlays holds the kernel's modules.
	Modules bool `json:"modules,omitempty"`
	// ForSandbox also mounts the modules in /lib/modules, and folders of the scratch disk where container engines keep their data.
	// A build step must see neither, because it may copy or delete any folder of the image.
	ForSandbox bool `json:"for_sandbox,omitempty"`
}

// Volume mounts a writable disk, other than the scratch disk, at Path. If Disk is zero, it makes Path read-only instead.
type Volume struct {
	Disk int    `json:"disk,omitempty"`
	Path string `json:"path"`
	// User owns the volume if the volume is new and no folder exists at Path.
	User string `json:"user,omitempty"`
}

// User is a name or a number. Empty means root.
type User struct {
	User string `json:"user,omitempty"`
}

// Vitals reports the guest's load. Busy and Idle are CPU time in nanoseconds, and the other fields are bytes.
type Vitals struct {
	Busy         int64 `json:"busy"`
	Idle         int64 `json:"idle"`
	Memory       int64 `json:"memory"`
	UsedMemory   int64 `json:"used_memory"`
	CachedMemory int64 `json:"cached_memory"`
	Disk         int64 `json:"disk"`
	UsedDisk     int64 `json:"used_disk"`
}

// Start launches a command under an id that the host chose.
type Start struct {
	ID   string   `json:"id"`
	Argv []string `json:"argv"`
	Env  []string `json:"env,omitempty"`
	Dir  string   `json:"dir"`
	// User is a name or number, with an optional ":group". Empty means root.
	User    string `json:"user,omitempty"`
	Timeout int64  `json:"timeout,omitempty"`
	// Input is the handle of a buffer that holds all of standard input, so that a fork has the input too. Zero means empty input.
	Input uint64 `json:"input,omitempty"`
	// Stdin gives the command a pipe as its standard input, instead of a buffer.
	Stdin bool `json:"stdin,omitempty"`
	// Attached makes the command block until its output is read. Otherwise old output is dropped to make room.
	Attached bool `json:"attached,omitempty"`
	// Terminal runs the command on a terminal, which serves as all three standard streams.
	Terminal *Size `json:"terminal,omitempty"`
	// Reseed asks for SIGURG to be sent to the command in each copy of the guest, before the command resumes there.
	Reseed bool `json:"reseed,omitempty"`
}

// Size is the size of a terminal.
type Size struct {
	Cols uint16 `json:"cols"`
	Rows uint16 `json:"rows"`
}

// Resize sets the size of a command's terminal.
type Resize struct {
	ID string `json:"id"`
	Size
}

// Process describes a command.
type Process struct {
	ID       string   `json:"id"`
	PID      int      `json:"pid"`
	Argv     []string `json:"argv"`
	Dir      string   `json:"dir,omitempty"`
	Terminal bool     `json:"terminal,omitempty"`
	Started  int64    `json:"started"`
	// Printed holds how many bytes the command has written to stdout and to stderr.
	Printed [2]int64 `json:"printed,omitzero"`
	Exit    *Exit    `json:"exit,omitempty"`
}

// Exit is how a command ended.
type Exit struct {
	Code     int   `json:"code"`
	Duration int64 `json:"duration"`
	TimedOut bool  `json:"timed_out,omitempty"`
	// OutOfMemory says that the kernel killed the command, or a process that it started, because the guest had no memory left.
	OutOfMemory bool `json:"out_of_memory,omitempty"`
}

// ProcessList holds the running commands, and the ended commands that are still remembered, oldest first.
type ProcessList struct {
	Processes []Process `json:"processes"`
}

// ProcessRef names a command.
type ProcessRef struct {
	ID string `json:"id"`
}

// Output waits for a command's output. From holds the offsets to read from, in stdout and in stderr.
type Output struct {
	ID   string   `json:"id"`
	From [2]int64 `json:"from"`
	// Consume lets the agent drop an attached command's output before From. The last Keep bytes are kept for other readers.
	Consume bool  `json:"consume,omitempty"`
	Keep    int64 `json:"keep,omitempty"`
}

// OutputReply describes the frame's data: stdout's bytes, then stderr's.
type OutputReply struct {
	From   [2]int64 `json:"from"`
	Length [2]int   `json:"length"`
	// Exit is set when no more output follows.
	Exit *Exit `json:"exit,omitempty"`
}

// Input writes the frame's data to a command's standard input.
type Input struct {
	ID string `json:"id"`
	// Close ends the input once all the data is written.
	Close bool `json:"close,omitempty"`
	// Attach first drops the output so far. Until OpDetach, the command then blocks until its output is read.
	Attach bool `json:"attach,omitempty"`
}

// InputReply says how many bytes the command accepted within MaxWait.
type InputReply struct {
	Written int `json:"written"`
	// From holds the offsets at which the output after an Attach begins.
	From [2]int64 `json:"from,omitzero"`
}

// Signal sends a signal to a command's process group.
type Signal struct {
	ID     string `json:"id"`
	Number int    `json:"number"`
}
