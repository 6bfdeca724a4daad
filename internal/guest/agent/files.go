package agent

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"mitos.run/mitos/internal/guest/protocol"
)

// fileTable holds the transfers and streams that are under way.
type fileTable struct {
	mu      sync.Mutex
	handles map[uint64]*handle
}

type handle struct {
	*os.File
	// target is the path that a file being written gets on commit. It is empty for any other handle.
	target   string
	modified int64
	// incoming is nil unless the handle is a stream.
	incoming *incoming
}

func newFileTable() *fileTable {
	return &fileTable{handles: map[uint64]*handle{}}
}

func (t *fileTable) open(request protocol.Open) error {
	// Without O_NONBLOCK, opening a FIFO would block for ever.
	file, err := os.OpenFile(string(request.Path), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err == nil {
		err = checkRegular(file.Name(), info)
	}
	if err != nil {
		file.Close()
		return err
	}
	t.put(request.Handle, &handle{File: file})
	return nil
}

func checkRegular(path string, info fs.FileInfo) error {
	if info.IsDir() {
		return fmt.Errorf("%s: %w", path, syscall.EISDIR)
	} else if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file: %w", path, syscall.EINVAL)
	}
	return nil
}

func (t *fileTable) read(request protocol.Read, _ []byte) (struct{}, []byte, error) {
	h, err := t.get(request.Handle)
	if err != nil {
		return struct{}{}, nil, err
	}
	data := make([]byte, protocol.MaxData)
	n, err := h.ReadAt(data, request.Offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return struct{}{}, data[:n], err
}

func (t *fileTable) create(request protocol.Create) error {
	owner, err := lookupAccount(request.User)
	if err != nil {
		return err
	}
	target := followLinks(string(request.Path))
	mode := uint32(0o644)
	if info, err := os.Stat(target); err == nil {
		if err := checkRegular(target, info); err != nil {
			return err
		}
		stat := info.Sys().(*syscall.Stat_t)
		mode, owner.Uid, owner.Gid = stat.Mode&0o7777, stat.Uid, stat.Gid
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	} else if err := mkdirAs(parentOf(target), owner); err != nil {
		return err
	}
	if request.Mode != nil {
		mode = *request.Mode
	}
	file, err := os.CreateTemp(parentOf(target), protocol.PartialPrefix+"*")
	if err != nil {
		return err
	}
	h := &handle{File: file, target: target, modified: request.Modified}
	if err := setMetadata(file, owner, mode, request.Attributes); err != nil {
		h.discard()
		return err
	}
	t.put(request.Handle, h)
	return nil
}

// setMetadata sets the owner before the mode, because a change of owner clears the setuid and setgid bits.
func setMetadata(file *os.File, owner account, mode uint32, attributes map[string]string) error {
	if err := file.Chown(int(owner.Uid), int(owner.Gid)); err != nil {
		return err
	}
	if err := syscall.Chmod(file.Name(), mode); err != nil {
		return err
	}
	return writeAttributes(file, attributes)
}

func (t *fileTable) buffer(request protocol.Handle) error {
	fd, err := unix.MemfdCreate("stdin", unix.MFD_CLOEXEC)
	if err == nil {
		t.put(request.Handle, &handle{File: os.NewFile(uintptr(fd), "stdin")})
	}
	return err
}

// takeInput removes a buffer from the table, and returns it rewound for use as standard input. Handle zero gives /dev/null.
func (t *fileTable) takeInput(number uint64) (*os.File, error) {
	if number == 0 {
		return os.Open(os.DevNull)
	}
	h, err := t.get(number)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.handles, number)
	_, err = h.Seek(0, io.SeekStart)
	return h.File, err
}

func (t *fileTable) write(request protocol.Handle, data []byte) (struct{}, []byte, error) {
	h, err := t.get(request.Handle)
	if err == nil {
		_, err = h.Write(data)
	}
	return struct{}{}, nil, err
}

func (t *fileTable) commit(request protocol.Handle) error {
	h, err := t.get(request.Handle)
	if err != nil {
		return err
	}
	if h.modified != 0 {
		err = os.Chtimes(h.Name(), time.Time{}, time.Unix(0, h.modified))
	}
	if err == nil {
		err = os.Rename(h.Name(), h.target)
	}
	if errors.Is(err, syscall.EBUSY) {
		err = h.overwriteTarget()
	}
	return errors.Join(err, t.close(request))
}

// overwriteTarget writes the target in place. It is for a mount point such as /etc/hosts, which a rename cannot replace.
func (h *handle) overwriteTarget() error {
	content, err := os.ReadFile(h.Name())
	if err != nil {
		return err
	}
	return os.WriteFile(h.target, content, 0o644)
}

func (t *fileTable) close(request protocol.Handle) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.handles[request.Handle]; h != nil {
		delete(t.handles, request.Handle)
		h.discard()
	}
	return nil
}

func (t *fileTable) closeAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range t.handles {
		h.discard()
	}
	clear(t.handles)
}

func (h *handle) discard() {
	h.Close()
	if h.target != "" {
		_ = os.Remove(h.Name()) // a committed file is already gone
	}
}

func (t *fileTable) put(number uint64, h *handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.handles[number] = h
}

func (t *fileTable) get(number uint64) (*handle, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.handles[number]; h != nil {
		return h, nil
	}
	return nil, syscall.EBADF
}
