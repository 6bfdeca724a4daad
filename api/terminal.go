package api

// The WebSocket subprotocols. A browser cannot set an Authorization header on a WebSocket.
// It offers two subprotocols instead: SocketProtocol, and SocketTokenPrefix followed by its token in base64url.
const (
	SocketProtocol    = "mitos"
	SocketTokenPrefix = "mitos.bearer."
)

// TerminalSize is a terminal's size, in characters.
type TerminalSize struct {
	Cols int `json:"cols"`
	Rows int `json:"rows"`
}

// Check returns an error if the columns or the rows are out of range.
func (s TerminalSize) Check() error {
	if min(s.Cols, s.Rows) < 1 || max(s.Cols, s.Rows) > 10_000 {
		return Invalid("terminal size", "cols or rows is out of range", "Give each as a number from 1 to 10000.")
	}
	return nil
}

// SocketMessage is a text message from a client on a WebSocket. Binary messages are the data itself.
type SocketMessage struct {
	// Type is SocketResize or SocketEOF.
	Type string `json:"type"`
	*TerminalSize
}

// The types of a SocketMessage.
const (
	// SocketResize changes a terminal's size.
	SocketResize = "resize"
	// SocketEOF closes one direction of a tunnel. The server sends it too.
	SocketEOF = "eof"
)

// Preview is a URL at which a browser can reach a port of a sandbox. Anyone who has the URL can use it.
type Preview struct {
	URL string `json:"url"`
}

// PreviewRequest asks for the Preview of a port.
type PreviewRequest struct {
	Port int `json:"port"`
}
