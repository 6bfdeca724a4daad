package agent

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"mitos.run/mitos/internal/guest/protocol"
)

// tick is the unit of /proc/stat.
const tick = int64(10 * time.Millisecond)

func vitals(struct{}) (protocol.Vitals, error) {
	times, timesErr := os.ReadFile("/proc/stat")
	sizes, sizesErr := os.ReadFile("/proc/meminfo")
	var disk syscall.Statfs_t
	var user, nice, system, idle, waiting int64
	_, parseErr := fmt.Sscanf(string(times), "cpu %d %d %d %d %d", &user, &nice, &system, &idle, &waiting)
	if err := errors.Join(timesErr, sizesErr, parseErr, syscall.Statfs("/", &disk)); err != nil {
		return protocol.Vitals{}, err
	}
	memory := func(name string) (kibibytes int64) {
		_, rest, _ := strings.Cut("\n"+string(sizes), "\n"+name+":")
		_, _ = fmt.Sscan(rest, &kibibytes) // every kernel has these
		return kibibytes << 10
	}
	return protocol.Vitals{
		Busy: (user + nice + system) * tick, Idle: (idle + waiting) * tick,
		Memory: memory("MemTotal"), UsedMemory: memory("MemTotal") - memory("MemAvailable"), CachedMemory: memory("Cached"),
		Disk: int64(disk.Blocks) * disk.Bsize, UsedDisk: int64(disk.Blocks-disk.Bfree) * disk.Bsize,
	}, nil
}
