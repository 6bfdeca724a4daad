package controller

import (
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"mitos.run/mitos/api"
	"mitos.run/mitos/api/v1alpha1"
	"mitos.run/mitos/internal/kube/fleet"
	"mitos.run/mitos/internal/kube/node"
)

const huskUser = 65532

// huskPod returns the pod for a husk that a node has asked for. The pod meets Pod Security's restricted level, and has neither a
// credential nor a volume.
func huskPod(m *fleet.Member, huskID string) *corev1.Pod {
	want, forkd := m.Report.Wants[huskID], m.Pod.Spec
	amounts := func(a node.Amount) corev1.ResourceList {
		return corev1.ResourceList{
			corev1.ResourceCPU:    *resource.NewMilliQuantity(a.MilliCPU, resource.DecimalSI),
			corev1.ResourceMemory: *resource.NewQuantity(a.MemoryBytes, resource.BinarySI),
			corev1.ResourceName(node.Resource(m.Report.Isolation)): *resource.NewQuantity(1, resource.DecimalSI),
		}
	}
	return &corev1.Pod{
		ObjectMeta: metav1.ObjectMeta{
			Namespace: want.Namespace, Name: huskName(huskID),
			Labels:      map[string]string{v1alpha1.LabelApp: v1alpha1.App, v1alpha1.LabelComponent: "husk", v1alpha1.LabelHusk: "true"},
			Annotations: map[string]string{v1alpha1.AnnotationNode: m.Name},
		},
		Spec: corev1.PodSpec{
			RestartPolicy: corev1.RestartPolicyNever, TerminationGracePeriodSeconds: new(int64(1)),
			AutomountServiceAccountToken: new(false), EnableServiceLinks: new(false), DNSPolicy: corev1.DNSDefault,
			// An affinity is used in place of nodeName, so that the scheduler decides whether the pod fits.
			Affinity: &corev1.Affinity{NodeAffinity: &corev1.NodeAffinity{RequiredDuringSchedulingIgnoredDuringExecution: &corev1.NodeSelector{
				NodeSelectorTerms: []corev1.NodeSelectorTerm{{MatchFields: []corev1.NodeSelectorRequirement{{Key: metav1.ObjectNameField, Operator: corev1.NodeSelectorOpIn, Values: []string{m.Name}}}}},
			}}},
			Tolerations: huskTolerations(m, want.Namespace),
			SecurityContext: &corev1.PodSecurityContext{
				RunAsNonRoot: new(true), RunAsUser: new(int64(huskUser)), RunAsGroup: new(int64(huskUser)),
				SeccompProfile: &corev1.SeccompProfile{Type: corev1.SeccompProfileTypeRuntimeDefault},
			},
			Containers: []corev1.Container{{
				// The node already has forkd's image, so this namespace needs no pull secret.
				Name: "vmm", Image: forkd.Containers[0].Image, ImagePullPolicy: corev1.PullIfNotPresent,
				Command: []string{"forkd", "husk"}, Env: []corev1.EnvVar{{Name: node.TicketVariable, Value: want.Ticket}},
				Resources: corev1.ResourceRequirements{Requests: amounts(want.Request), Limits: amounts(want.Limit)},
				SecurityContext: &corev1.SecurityContext{
					AllowPrivilegeEscalation: new(false), ReadOnlyRootFilesystem: new(true), Capabilities: &corev1.Capabilities{Drop: []corev1.Capability{"ALL"}},
				},
			}},
		},
	}
}

// huskTolerations returns the tolerations of a namespace's husk. A husk tolerates a cordon only while the node has a lost sandbox
// of that namespace. Draining a node loses its sandboxes, and their files can be committed or rescued only by a VM on that node.
func huskTolerations(m *fleet.Member, namespace string) []corev1.Toleration {
	tolerations := slices.DeleteFunc(slices.Clone(m.Pod.Spec.Tolerations), isDaemonSetToleration)
	for _, vm := range m.Report.Sandboxes {
		if vm.Org == namespace && vm.Phase == api.PhaseLost {
			return append(tolerations, corev1.Toleration{Key: corev1.TaintNodeUnschedulable, Operator: corev1.TolerationOpExists, Effect: corev1.TaintEffectNoSchedule})
		}
	}
	return tolerations
}

// isDaemonSetToleration reports whether Kubernetes adds t to every DaemonSet's pods. Copied to a husk, such a toleration would
// let it start on a node that is cordoned or under pressure. Tolerations against eviction are not reported, so that husks keep
// them and a VM survives a network partition.
func isDaemonSetToleration(t corev1.Toleration) bool {
	return strings.HasPrefix(t.Key, "node.kubernetes.io/") && t.Effect != corev1.TaintEffectNoExecute
}
