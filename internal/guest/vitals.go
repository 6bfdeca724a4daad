package guest

import (
	"context"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
)

// Vitals returns the guest's own report of its CPU, memory and disk use.
func (c *Client) Vitals(ctx context.Context) (api.Vitals, error) {
	var v protocol.Vitals
	_, err := c.do(ctx, call{op: protocol.OpVitals, reply: &v})
	return api.Vitals{
		BusySeconds: time.Duration(v.Busy).Seconds(), IdleSeconds: time.Duration(v.Idle).Seconds(),
		MemoryBytes: v.Memory, UsedMemoryBytes: v.UsedMemory, CachedMemoryBytes: v.CachedMemory, DiskBytes: v.Disk, UsedDiskBytes: v.UsedDisk,
	}, explain(err, "measure the guest")
}
