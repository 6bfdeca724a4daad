package e2b

import (
	"cmp"
	"context"
	"math"
	"net/http"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/server"
)

const (
	// loadWindow is how long the guest's CPU use is measured for one sample.
	loadWindow = 250 * time.Millisecond
	// samplePeriod is how many seconds one sample covers.
	samplePeriod = 5
)

type sample struct {
	Timestamp     time.Time `json:"timestamp"`
	TimestampUnix int64     `json:"timestampUnix"`
	CPUCount      int       `json:"cpuCount"`
	CPUUsedPct    float64   `json:"cpuUsedPct"`
	MemTotal      int64     `json:"memTotal"`
	MemUsed       int64     `json:"memUsed"`
	MemCache      int64     `json:"memCache"`
	DiskTotal     int64     `json:"diskTotal"`
	DiskUsed      int64     `json:"diskUsed"`
}

// metrics replies with one fresh sample of a guest's load, if the requested time range includes the present.
// No history is kept, because measuring would wake an idle guest.
func (a *API) metrics(c server.Call, s api.Sandbox) error {
	start, badStart := number(c, "start", 0)
	end, badEnd := number(c, "end", math.MaxInt64)
	if err := cmp.Or(badStart, badEnd); err != nil {
		return err
	} else if now := time.Now().Unix(); s.Phase == api.PhasePaused || start > now || end < now-samplePeriod {
		return c.Reply(http.StatusOK, []sample{})
	}
	guest, err := c.Guest(s.ID)
	if err != nil {
		return err
	}
	before, err := guest.Vitals(c.Context())
	if err != nil {
		return err
	}
	select {
	case <-time.After(loadWindow):
	case <-c.Context().Done():
		return context.Cause(c.Context())
	}
	after, err := guest.Vitals(c.Context())
	if err != nil {
		return err
	}
	now, busy := time.Now().UTC(), after.BusySeconds-before.BusySeconds
	return c.Reply(http.StatusOK, []sample{{
		Timestamp: now, TimestampUnix: now.Unix(), CPUCount: s.CPU,
		CPUUsedPct: 100 * busy / max(busy+after.IdleSeconds-before.IdleSeconds, loadWindow.Seconds()),
		MemTotal:   after.MemoryBytes, MemUsed: after.UsedMemoryBytes, MemCache: after.CachedMemoryBytes,
		DiskTotal: after.DiskBytes, DiskUsed: after.UsedDiskBytes,
	}})
}
