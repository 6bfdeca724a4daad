package template

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"mitos.run/mitos/internal/template/image"
)

func TestAHealthCheckMayAskForMoreTime(t *testing.T) {
	for options, want := range map[image.CheckOptions]time.Duration{
		{}: readyTimeout, {Interval: time.Second, Retries: 1}: readyTimeout, {StartPeriod: 10 * time.Minute}: 11*time.Minute + 30*time.Second,
		{Interval: time.Minute, Retries: 20}: 20 * time.Minute, {Interval: math.MaxInt64, Retries: math.MaxInt}: time.Hour,
	} {
		assert.Equal(t, want, readyLimit(options), "%+v", options)
	}
}
