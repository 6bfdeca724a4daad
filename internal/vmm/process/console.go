package process

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	consolePipe = "console.fifo"
	consoleFile = "console.log"
	// consoleKept bounds what a guest that prints without end can cost the host.
	consoleKept = 64 << 10
)

// console keeps the tail of a process's output. It reads a FIFO, which the next daemon can open again.
type console struct {
	pipe *os.File
	dir  string
	done chan struct{}

	mu   sync.Mutex
	tail []byte
	// secret keeps the tail off the disk.
	secret atomic.Bool
}

// createConsole returns the end that the process writes. It is open for reading too, so it never raises SIGPIPE.
func createConsole(dir string) (*os.File, error) {
	path := filepath.Join(dir, consolePipe)
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		return nil, &os.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	return os.OpenFile(path, os.O_RDWR, 0)
}

func openConsole(dir string) (*console, error) {
	pipe, err := os.OpenFile(filepath.Join(dir, consolePipe), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	c := &console{pipe: pipe, dir: dir, done: make(chan struct{}), tail: SavedConsole(dir)}
	go c.read()
	return c, nil
}

func (c *console) read() {
	defer close(c.done)
	buffer := make([]byte, 4096)
	for {
		n, err := c.pipe.Read(buffer)
		if err != nil {
			return
		}
		c.add(buffer[:n])
	}
}

func (c *console) add(text []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tail = append(c.tail[max(0, len(c.tail)+len(text)-consoleKept):], text...)
}

// drain waits for the remaining output of a process that has ended.
func (c *console) drain() {
	select {
	case <-c.done:
	case <-time.After(time.Second):
	}
}

func (c *console) bytes() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return bytes.ReplaceAll(c.tail, []byte("\r\n"), []byte("\n"))
}

// close stops reading. If the process runs on, it saves the tail for the next daemon.
func (c *console) close() {
	runsOn := true
	select {
	case <-c.done:
		runsOn = false
	default:
	}
	closedFirst := c.pipe.Close() == nil
	<-c.done
	if runsOn && closedFirst && !c.secret.Load() {
		SaveConsole(c.dir, c.bytes())
	}
}

// SaveConsole stores the tail of a console in a VMM's folder. If that fails, as on a full disk, an earlier tail stays.
// The failure is not reported, because nothing else depends on the console.
func SaveConsole(dir string, tail []byte) {
	path := filepath.Join(dir, consoleFile)
	staged := path + ".new"
	if os.WriteFile(staged, tail, 0o600) != nil || os.Rename(staged, path) != nil {
		_ = os.Remove(staged)
	}
}

// SavedConsole returns what SaveConsole has stored, or nil.
func SavedConsole(dir string) []byte {
	tail, err := os.ReadFile(filepath.Join(dir, consoleFile))
	if err != nil || len(tail) == 0 {
		return nil
	}
	return tail
}

// RemoveSavedConsole deletes what SaveConsole has stored.
func RemoveSavedConsole(dir string) error { return os.RemoveAll(filepath.Join(dir, consoleFile)) }
