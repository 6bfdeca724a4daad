package controller

import (
	"testing"

	"github.com/stretchr/testify/assert"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/engine"
	"mitos.run/mitos/internal/engine/admission"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/node"
)

func TestSparesGoWhereTheSnapshotIs(t *testing.T) {
	pool := &v1alpha1.SandboxPool{ObjectMeta: metav1.ObjectMeta{Namespace: "n", Name: "p"}}
	member := func(name, buildID string, room int, stock api.Pool) *fleet.Member {
		return &fleet.Member{Name: name, Report: &node.Report{Census: engine.Census{
			Capacity:  admission.Capacity{MemoryBudget: 1 << 40, Overcommit: 1, MaxSandboxes: room},
			Templates: map[string]string{"p@n": buildID}, Pools: map[string]engine.CensusPool{"p@n": {Pool: stock}},
		}}}
	}
	share := func(desired int, members ...*fleet.Member) (map[string]int, error) {
		return (&poolState{full: map[string]refusal{}}).share(pool, members, desired)
	}
	none, bare := api.Pool{}, member("bare", "", 100, api.Pool{})

	shares, _ := share(4, bare, member("a", "e", 10, none), member("b", "e", 10, none))
	assert.Equal(t, map[string]int{"a": 2, "b": 2, "bare": 0}, shares)
	shares, _ = share(5, bare, member("a", "e", 3, none))
	assert.Equal(t, map[string]int{"a": 3, "bare": 2}, shares, "a node without the snapshot gets spares only once the node with it is full")
	shares, _ = share(3, member("a", "e", 10, api.Pool{Ready: 3, Desired: 3}), member("b", "e", 10, api.Pool{Ready: 1, Desired: 1}))
	assert.Equal(t, map[string]int{"a": 2, "b": 1}, shares)

	refusing := member("a", "e", 10, api.Pool{Ready: 1, Desired: 3, Error: api.NewError(api.CodeNoCapacity, "", "", "")})
	shares, short := share(3, refusing, bare)
	assert.Equal(t, map[string]int{"a": 1, "bare": 2}, shares)
	assert.NoError(t, short)
	_, short = share(3, refusing)
	assert.True(t, api.HasCode(short, api.CodeNoCapacity))
}
