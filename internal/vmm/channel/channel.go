// Package channel names the devices through which the host reaches a guest's agent.
// A driver picks a device, and tells the agent on the kernel command line.
package channel

// The kernel command line holds Variable=Serial or Variable=Vsock.
const (
	Variable = "MITOS_CHANNEL"
	Serial   = "serial"
	Vsock    = "vsock"
)

// Where the agent listens on each kind of device.
const (
	SerialPortName = "run.mitos.agent"
	VsockPort      = 52
)
