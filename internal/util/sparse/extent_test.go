package sparse

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestExtents(t *testing.T) {
	extents := []Extent{{50, 10}, {0, 10}, {5, 2}, {12, 8}}
	assert.Equal(t, []Extent{{0, 10}, {12, 8}, {50, 10}}, Bridge(extents, 1))
	assert.Equal(t, []Extent{{0, 20}, {50, 10}}, Cover(extents, 0, 2))
	assert.Equal(t, []Extent{{2, 1}, {5, 3}, {25, 5}}, Subtract([]Extent{{0, 10}, {20, 10}, {40, 1}}, []Extent{{0, 2}, {3, 2}, {8, 17}, {35, 10}}))
}
