package agentsandbox

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"mitos.run/mitos/api"
)

var (
	imageName    = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:/@-]*$`)
	variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.-]*$`)
	quoting      = strings.NewReplacer(`\`, `\\`, `"`, `\"`, `$`, `\$`)
)

// takeProcess translates a container's image, variables, user and command into a Dockerfile.
// ENTRYPOINT and CMD override the image's in the same way as a pod's command and args do.
func (p *plan) takeProcess(pod *corev1.PodSpec, container *corev1.Container, variables map[string]string) (string, error) {
	if !imageName.MatchString(container.Image) {
		return "", api.Invalid("image", fmt.Sprintf("%.200q is not an image reference", container.Image), "Give a reference such as python:3.13-slim.")
	}
	lines := []string{"FROM " + take(&container.Image)}
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		if value := variables[name]; variableName.MatchString(name) && fitsLine(value) {
			lines = append(lines, fmt.Sprintf(`ENV %s="%s"`, name, quoting.Replace(value)))
		} else {
			p.ignore("%s.env[%s]%s", containerPath, name, lateVariableNote)
		}
	}
	if user := takeUser(pod, container); user != "" {
		lines = append(lines, "USER "+user)
	}
	if container.WorkingDir != "" && fitsLine(container.WorkingDir) {
		lines = append(lines, `WORKDIR "`+quoting.Replace(take(&container.WorkingDir))+`"`)
	}
	if command := take(&container.Command); len(command) > 0 {
		lines = append(lines, "ENTRYPOINT "+argv(command, variables))
	}
	if args := take(&container.Args); len(args) > 0 {
		lines = append(lines, "CMD "+argv(args, variables))
	}
	return strings.Join(append(lines, p.takeReadiness(container)...), "\n") + "\n", nil
}

func fitsLine(text string) bool {
	return len(text) < 16<<10 && !strings.ContainsFunc(text, unicode.IsControl)
}

func argv(words []string, variables map[string]string) string {
	for i, word := range words {
		words[i] = expand(word, variables)
	}
	text, _ := json.Marshal(words) // strings always marshal
	return string(text)
}

// takeUser returns the value for USER, or "" if the pod names no user. A container's setting overrides the pod's.
// Both settings are taken, so that the overridden one is not reported as ignored.
func takeUser(pod *corev1.PodSpec, container *corev1.Container) string {
	outer, inner := cmp.Or(pod.SecurityContext, &corev1.PodSecurityContext{}), cmp.Or(container.SecurityContext, &corev1.SecurityContext{})
	user := cmp.Or(take(&inner.RunAsUser), take(&outer.RunAsUser))
	if user == nil {
		return ""
	} else if *user != 0 {
		inner.RunAsNonRoot, outer.RunAsNonRoot = nil, nil
	}
	if group := cmp.Or(take(&inner.RunAsGroup), take(&outer.RunAsGroup)); group != nil {
		return fmt.Sprint(*user, ":", *group)
	}
	return fmt.Sprint(*user)
}

// takeReadiness translates a probe into Dockerfile lines that make the build wait for it before the snapshot.
// For an HTTP, TCP or gRPC probe, the build waits only until the port is open.
func (p *plan) takeReadiness(container *corev1.Container) []string {
	ports, check := take(&container.Ports), "NONE"
	for i, port := range ports {
		if port.HostPort != 0 {
			p.ignore("%s.ports[%d].hostPort", containerPath, i)
		}
	}
	probe := take(&container.ReadinessProbe)
	if probe == nil {
		probe = cmp.Or(take(&container.StartupProbe), &corev1.Probe{})
	}
	var port intstr.IntOrString
	switch {
	case probe.Exec != nil && len(probe.Exec.Command) > 0:
		text, _ := json.Marshal(probe.Exec.Command)
		check = "CMD " + string(text)
	case probe.HTTPGet != nil:
		port = probe.HTTPGet.Port
	case probe.TCPSocket != nil:
		port = probe.TCPSocket.Port
	case probe.GRPC != nil:
		port = intstr.FromInt32(probe.GRPC.Port)
	}
	for _, named := range ports {
		if port.StrVal != "" && named.Name == port.StrVal {
			port = intstr.FromInt32(named.ContainerPort)
		}
	}
	// HEALTHCHECK is always written, because a pod ignores its image's own health check.
	lines := []string{"HEALTHCHECK " + check}
	if number := port.IntValue(); number > 0 {
		lines = append(lines, fmt.Sprint("EXPOSE ", number))
	}
	return lines
}
