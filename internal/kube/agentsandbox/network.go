package agentsandbox

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	agents "sigs.k8s.io/agent-sandbox/api/v1beta1"
	extensions "sigs.k8s.io/agent-sandbox/extensions/api/v1beta1"

	"mitos.run/mitos/internal/network/egress"
)

// annotationAllow, on a pod template, holds extra allowlist rules, separated by commas.
const annotationAllow = "mitos.run/allow"

// allowlist translates a template's network policy into an allowlist, and lists the parts of the policy that it had to ignore.
// A rule that an allowlist cannot express exactly allows nothing. The template may be nil.
func allowlist(blueprint agents.SandboxBlueprint, t *extensions.SandboxTemplate) (allow, ignored []string) {
	allow = strings.Fields(strings.ReplaceAll(strings.ToLower(blueprint.PodTemplate.ObjectMeta.Annotations[annotationAllow]), ",", " "))
	switch {
	case t == nil:
		return allow, nil
	case t.Spec.NetworkPolicyManagement == extensions.NetworkPolicyManagementUnmanaged:
		return allow, []string{"the template's networkPolicyManagement (no NetworkPolicy applies, so nothing is allowed)"}
	case t.Spec.NetworkPolicy == nil:
		return append(allow, egress.Anything), nil
	case len(t.Spec.NetworkPolicy.Ingress) > 0:
		ignored = []string{"the template's networkPolicy.ingress"}
	}
	opened, excepted := countAnything(allow), false
	for i, rule := range t.Spec.NetworkPolicy.Egress {
		hosts, allHosts := each(rule.To, egress.Anything, hostsOf)
		ports, allPorts := each(rule.Ports, "", portOf)
		if len(ports) > 0 {
			opened += countAnything(hosts)
			excepted = excepted || slices.ContainsFunc(hosts, func(host string) bool { return strings.HasPrefix(host, egress.Except) })
		}
		for _, host := range hosts {
			for _, port := range ports {
				allow = append(allow, host+port)
			}
		}
		for part, whole := range map[string]bool{"to": allHosts, "ports": allPorts} {
			if !whole {
				ignored = append(ignored, fmt.Sprintf("some of the template's networkPolicy.egress[%d].%s", i, part))
			}
		}
	}
	// In a policy, an exception applies to one ipBlock. In an allowlist, it applies to every rule that allows all public addresses.
	if excepted && opened > 1 {
		ignored = append(ignored, "any rule for all public addresses, where an ipBlock excepts the same address and port")
	}
	slices.Sort(ignored)
	return allow, ignored
}

func countAnything(rules []string) (count int) {
	for _, rule := range rules {
		if rule == egress.Anything || strings.HasPrefix(rule, egress.Anything+":") || strings.HasPrefix(rule, egress.Anything+"/") {
			count++
		}
	}
	return count
}

// each translates a policy's list of peers or ports, in which an empty list means everything.
// It skips items that cannot be translated, and all is then false.
func each[T any](items []T, everything string, translate func(T) []string) (texts []string, all bool) {
	if len(items) == 0 {
		return []string{everything}, true
	}
	all = true
	for _, item := range items {
		some := translate(item)
		texts, all = append(texts, some...), all && len(some) > 0
	}
	return texts, all
}

// hostsOf translates a peer into allowlist rules. It supports only IPv4 blocks, and exceptions only from the block of all addresses.
func hostsOf(peer networkingv1.NetworkPolicyPeer) []string {
	if peer.IPBlock == nil {
		return nil
	}
	block, err := netip.ParsePrefix(peer.IPBlock.CIDR)
	if err != nil || !block.Addr().Is4() || block.Bits() > 0 && len(peer.IPBlock.Except) > 0 {
		return nil
	} else if block.Bits() > 0 {
		return []string{block.String()}
	}
	hosts := []string{egress.Anything}
	for _, cidr := range peer.IPBlock.Except {
		if exception, err := netip.ParsePrefix(cidr); err != nil || !exception.Addr().Is4() {
			return nil
		} else if holdsPublic(exception) {
			hosts = append(hosts, egress.Except+exception.String())
		}
	}
	return hosts
}

// holdsPublic reports whether a block may contain public addresses. A private block needs no exception, because the rule for all
// public addresses excludes it already.
func holdsPublic(block netip.Prefix) bool {
	return !slices.ContainsFunc([]string{"10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16"}, func(text string) bool {
		private := netip.MustParsePrefix(text)
		return private.Contains(block.Addr()) && private.Bits() <= block.Bits()
	})
}

func portOf(port networkingv1.NetworkPolicyPort) []string {
	switch {
	case port.Protocol != nil && *port.Protocol != corev1.ProtocolTCP || port.EndPort != nil:
		return nil
	case port.Port == nil:
		return []string{""}
	case port.Port.IntValue() > 0:
		return []string{fmt.Sprint(":", port.Port.IntValue())}
	}
	return nil
}
