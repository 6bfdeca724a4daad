package cluster

import (
	"testing"

	"github.com/stretchr/testify/assert"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
)

func TestTheHeadFollowsTheOldestChild(t *testing.T) {
	newestFirst := []api.Revision{{ID: "late-child", Parent: "late"}, {ID: "third", Parent: "first"}, {ID: "late", Parent: "root"}, {ID: "first", Parent: "root"}, {ID: "root"}}
	assert.Equal(t, "third", advanceHead(newestFirst, ""))
	assert.Equal(t, "late-child", advanceHead(newestFirst, "late"), "a head that is already recorded is followed, even if it has an older sibling")
	newestFirst[2].Head = true
	assert.Equal(t, "late-child", advanceHead(newestFirst, ""), "an object without a status starts from the head that the nodes report")
	assert.Empty(t, advanceHead(nil, ""))
	assert.Equal(t, "root", advanceHead([]api.Revision{{ID: "stale", Parent: "root", Message: OrphanMessage}, {ID: "root"}}, "root"))
}

func TestAnErrorRoundTripsThroughACondition(t *testing.T) {
	for _, code := range []api.Code{api.CodeBuildFailed, api.CodeNoCapacity, api.CodeSecretInheritanceDenied, api.CodeInternal} {
		failure := api.NewError(code, "it failed", "because: of\ntwo lines", "Mend it.")
		assert.Equal(t, failure, FailureOf(v1alpha1.Observed{Conditions: []metav1.Condition{Condition(failure)}}))
	}
	assert.Nil(t, FailureOf(v1alpha1.Observed{Conditions: []metav1.Condition{Condition(Waiting("it", "soon"))}}))
}

func TestAPinnedBuildIDLastsUntilTheSpecChanges(t *testing.T) {
	template := &v1alpha1.SandboxTemplate{Spec: v1alpha1.SandboxTemplateSpec{Image: "shell"}}
	PinBuild(template, "pulled")
	assert.Equal(t, "pulled", BuildIDOf(template))
	template.Spec.ImagePullSecrets = []v1alpha1.Reference{{Name: "login"}}
	assert.Equal(t, "pulled", BuildIDOf(template))
	template.Spec.Image = "python"
	assert.NotEqual(t, "pulled", BuildIDOf(template))
}

func TestATemplateSpecRoundTripsThroughItsObject(t *testing.T) {
	spec := api.TemplateSpec{
		Image: "shell", Context: "sha256:0", Init: []string{"a"}, Start: "b", Ready: "c", Isolation: api.IsolationHardware,
		BuildSteps: []api.BuildStep{{Run: "d"}, {Copy: &api.CopyStep{Src: "e", Dest: "f"}}, {Env: map[string]string{"G": "h"}}, {Workdir: "/i"}, {User: "j"}},
		Volumes:    []api.Volume{{Name: "k", Size: "1Gi", MountPath: "/l", ForkPolicy: api.ForkFresh}},
		Resources:  api.Resources{CPU: "2", Memory: "1Gi", Disk: "2Gi"}, Network: api.TemplateNetwork{Allow: []string{"pypi"}, BuildAllow: []string{}},
	}
	assert.Equal(t, spec, APITemplate(ObjectTemplate(spec)))
}
