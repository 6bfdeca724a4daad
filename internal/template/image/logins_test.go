package image

import (
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestALoginGoesOnlyToItsRegistry(t *testing.T) {
	logins := Logins{"https://index.docker.io/v1/": {Username: "hub"}, "registry.example": {Username: "any"}, "registry.example/team": {Username: "team"}}
	for repository, user := range map[string]string{
		"node": "hub", "registry.example/app": "any", "registry.example/team/app": "team", "registry.example/teams/app": "any", "registry.example.org/app": "",
	} {
		parsed, err := name.NewRepository(repository)
		require.NoError(t, err)
		found, _ := logins.Resolve(parsed)
		login, _ := found.Authorization()
		assert.Equal(t, user, login.Username, repository)
	}
}
