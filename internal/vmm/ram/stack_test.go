package ram

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/internal/util/sparse"
	"mitos.run/mitos/internal/vmm"
	"mitos.run/mitos/internal/vmm/pages"
)

// guest is memory in a slice, with the stack that saves it.
type guest struct {
	t       *testing.T
	shape   vmm.Shape
	memory  []byte
	stack   *Stack
	changes Changes
}

func newGuest(t *testing.T, mebibytes int) *guest {
	g := &guest{t: t, shape: vmm.Shape{MemoryMiB: mebibytes}, memory: make([]byte, mebibytes<<20)}
	g.stack = NewStack(t.TempDir(), g.shape)
	t.Cleanup(g.stack.Close)
	return g
}

func boot(t *testing.T, mebibytes int) *guest {
	g := newGuest(t, mebibytes)
	require.NoError(t, sparse.WriteFile(g.stack.path(vmm.MemoryFile), nil, g.shape.MemoryBytes()))
	return g
}

func restore(t *testing.T, from vmm.State) *guest {
	g := newGuest(t, from.Shape.MemoryMiB)
	require.NoError(t, g.stack.Inherit(from))
	g.memory = contentOf(t, from)
	return g
}

func (g *guest) ReadExtents(data []byte, extents []sparse.Extent) error {
	for _, extent := range extents {
		data = data[copy(data, g.memory[extent.Offset:extent.End()]):]
	}
	return nil
}

func pagesAt(first, count int) []sparse.Extent {
	return []sparse.Extent{{Offset: int64(first) * pages.Size, Length: int64(count) * pages.Size}}
}

func (g *guest) write(first, count int, value byte) {
	copy(g.memory[first*pages.Size:], bytes.Repeat([]byte{value}, count*pages.Size))
	g.changes.Written = sparse.Union(g.changes.Written, pagesAt(first, count))
}

func (g *guest) free(first, count int) {
	clear(g.memory[first*pages.Size:][:count*pages.Size])
	g.changes.Written = sparse.Subtract(g.changes.Written, pagesAt(first, count))
	g.changes.Freed = sparse.Union(g.changes.Freed, pagesAt(first, count))
}

func (g *guest) save(place vmm.Place) vmm.State {
	place.Dir, g.changes.Source = g.t.TempDir(), g
	state := vmm.State{Place: place, Shape: g.shape}
	require.NoError(g.t, g.stack.Save(g.t.Context(), g.changes, &state))
	if place.Vault == nil {
		g.changes = Changes{}
	}
	return state
}

func contentOf(t *testing.T, state vmm.State) []byte {
	image, err := Open(state)
	require.NoError(t, err)
	defer image.Close()
	content := make([]byte, image.size)
	require.NoError(t, image.ReadExtents(content, []sparse.Extent{{Length: image.size}}))
	return content
}

// planned returns what a VMM would hold after it has followed the state's plan.
func planned(t *testing.T, state vmm.State) []byte {
	image, err := Open(state)
	require.NoError(t, err)
	defer image.Close()
	plan, content := image.Plan(), make([]byte, image.size)
	for _, l := range image.layers {
		for _, r := range plan.mapped[l] {
			clear(content[r.Offset:r.End()])
			if r.Position != zeros {
				require.Contains(t, plan.Files(), l.name)
				_, err := l.file.ReadAt(content[r.Offset:r.End()], r.Position)
				require.NoError(t, err)
			}
		}
	}
	for _, extent := range plan.copied {
		require.NoError(t, image.ReadExtents(content[extent.Offset:], []sparse.Extent{extent}))
	}
	return content
}

func bytesOf(t *testing.T, state vmm.State) (total int64) {
	for _, name := range state.MemoryFiles()[1:] {
		info, err := os.Stat(state.Path(name))
		require.NoError(t, err)
		total += info.Size()
	}
	return total
}

func TestEverySnapshotKeepsItsContent(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			const pageCount = 512
			random := rand.New(rand.NewPCG(seed, 0))
			g := boot(t, pageCount*pages.Size>>20)
			var saved []vmm.State
			var wanted [][]byte
			for range 100 {
				for range 1 + random.IntN(4) {
					count := 1 + random.IntN([]int{2, 2, 40}[random.IntN(3)])
					if first := random.IntN(pageCount - count); random.IntN(5) == 0 {
						g.free(first, count)
					} else {
						g.write(first, count, byte(random.IntN(4)))
					}
				}
				place := vmm.Place{Flat: random.IntN(60) == 0}
				if random.IntN(10) == 0 {
					place = vmm.Place{Vault: vmm.Vault{}}
					t.Cleanup(place.Vault.Close)
				}
				state := g.save(place)
				require.LessOrEqual(t, len(state.MemoryLayers), maxLayers)
				saved, wanted = append(saved, state), append(wanted, slices.Clone(g.memory))
				if state.Vault == nil && random.IntN(25) == 0 {
					g.stack.Close()
					require.NoError(t, os.RemoveAll(g.stack.dir))
					g = restore(t, state)
				}
			}
			// Removing a snapshot leaves the others whole.
			for _, i := range random.Perm(len(saved)) {
				require.True(t, bytes.Equal(wanted[i], contentOf(t, saved[i])), "snapshot %d as read", i)
				require.True(t, bytes.Equal(wanted[i], planned(t, saved[i])), "snapshot %d as mapped", i)
				require.NoError(t, os.RemoveAll(saved[i].Dir))
			}
		})
	}
}

func TestALayerHoldsOnlyThePagesThatDiffer(t *testing.T) {
	g := boot(t, 4)
	g.write(0, 100, 1)
	before := bytesOf(t, g.save(vmm.Place{}))
	g.write(0, 100, 1)
	g.write(50, 1, 2)
	g.write(200, 100, 0)
	require.EqualValues(t, pages.Size+runSize+countSize, bytesOf(t, g.save(vmm.Place{}))-before)
}

func TestNoLaterSnapshotHoldsWhatWasFreed(t *testing.T) {
	const large = 2 * minWaste / pages.Size
	g := boot(t, 32)
	g.write(0, large+1, 1)
	require.Greater(t, bytesOf(t, g.save(vmm.Place{})), int64(2*minWaste))
	g.free(1, large)
	after := g.save(vmm.Place{})
	require.Less(t, bytesOf(t, after), int64(2*pages.Size))
	require.True(t, bytes.Equal(g.memory, contentOf(t, after)))
}

func TestAVaultsPagesReachNoFile(t *testing.T) {
	g := boot(t, 1)
	g.write(0, 64, 's')
	vault := vmm.Vault{}
	defer vault.Close()
	state := g.save(vmm.Place{Vault: vault})
	for _, dir := range []string{state.Dir, g.stack.dir} {
		files, _ := filepath.Glob(filepath.Join(dir, "*"))
		require.Equal(t, []string{filepath.Join(dir, vmm.MemoryFile)}, files)
	}
	require.True(t, bytes.Equal(g.memory, planned(t, state)))
}
