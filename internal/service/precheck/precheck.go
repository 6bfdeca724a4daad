// Package precheck holds the checks of requests that every service.Service makes, before it seeks a node or a VM.
package precheck

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/pack"
)

const (
	// MaxArgument is Linux's MAX_ARG_STRLEN, less a separator and a terminator.
	MaxArgument = 128<<10 - 2

	maxSpares = 1000
)

// Create refuses a request that no node could serve.
func Create(request api.CreateRequest) error {
	sources := 0
	for _, source := range []string{request.Image, request.Template, request.Pool, request.Snapshot, request.LanguagePack} {
		sources += min(len(source), 1)
	}
	switch {
	case sources > 1:
		return api.Invalid("request", "it names more than one source", "Set at most one of image, template, pool, snapshot and language_pack.")
	case request.Pool != "" && request.Resources != api.Resources{}:
		return api.Invalid("request", "a pool's sandboxes have the pool's size", "Leave out cpu, memory and disk, or name the pool's template instead.")
	case request.LanguagePack != "" && pack.Find(request.LanguagePack) == nil:
		return api.Invalid("language_pack", fmt.Sprintf("there is no pack %.80q", request.LanguagePack), "Use python or shell, or set image instead.")
	case request.Snapshot != "" && request.Resources != api.Resources{}:
		return api.Invalid("request", "a sandbox from a checkpoint has the checkpoint's size", "Leave out cpu, memory and disk.")
	case request.Snapshot+request.Workspace == "" && request.DiscardMemory:
		return api.Invalid("discard_memory", "it applies only to a checkpoint or a workspace", "Set snapshot too, or leave it out.")
	case request.Snapshot+request.Workspace == "" && request.AllowSecretInheritance:
		return api.Invalid("allow_secret_inheritance", "it applies only to a checkpoint or a workspace", "Set snapshot too, or leave it out. A fork takes it in its own request.")
	case request.Workspace == "" && len(request.Outputs) > 0:
		return api.Invalid("outputs", "they apply only to a workspace", "Set workspace too, or leave them out.")
	case strings.HasPrefix(request.Name, service.SandboxIDPrefix):
		return api.Invalid("name", "ids begin with "+service.SandboxIDPrefix, "Choose a name that does not.")
	case request.Name != "":
		if err := api.CheckQualifiedName(request.Name); err != nil {
			return err
		}
	}
	for name := range request.Secrets {
		if _, both := request.Env[name]; both {
			return api.Invalid("request", "a name is in both env and secrets", "Give it in one of them.")
		}
	}
	return cmp.Or(secret.Check(request.Secrets), api.CheckSeconds("ttl_seconds", request.TTLSeconds), checkIdleness(request.Idleness), Env(request.Env), request.Metadata.Check())
}

func checkIdleness(idleness api.Idleness) error {
	switch idleness.OnIdle {
	case "":
	case api.OnIdlePause, api.OnIdleTerminate:
		if idleness.IdleTimeoutSeconds == 0 {
			return api.Invalid("on_idle", "there is no idle timeout", "Set idle_timeout_seconds too.")
		}
	default:
		return api.Invalid("on_idle", "it is neither pause nor terminate", "Give one of those, or leave it out.")
	}
	return api.CheckSeconds("idle_timeout_seconds", idleness.IdleTimeoutSeconds)
}

// Env quotes neither names nor values, since either may hold a secret by mistake.
func Env(env map[string]string) error {
	for name, value := range env {
		if len(name)+len(value) > MaxArgument {
			return api.Invalid("env", "a variable is over 128 KiB, which no program could be given", "Put the value in a file.")
		}
		if name == "" || strings.ContainsAny(name, "=\x00") || strings.ContainsRune(value, 0) {
			return api.Invalid("env", "a name is empty or holds '=', or a variable holds a NUL byte", `Give each variable as {"NAME": "value"}.`)
		}
	}
	return nil
}

// Pool refuses a request that no node could serve, and fills in its size.
func Pool(request *api.PoolRequest) error {
	if (request.Template == "") == (request.Image == "") {
		return api.Invalid("pool", "it needs one source", "Set exactly one of template and image.")
	}
	return cmp.Or(api.CheckQualifiedName(request.Name), PoolSize(&request.PoolSize))
}

// PoolSize is that for a size alone.
func PoolSize(size *api.PoolSize) error {
	const remedy = "Set replicas, or autoscale with 0 ≤ min_warm ≤ max_warm."
	if size.Replicas != nil && size.Autoscale != nil {
		return api.Invalid("pool size", "it has both replicas and autoscale", remedy)
	}
	if size.Replicas == nil && size.Autoscale == nil {
		size.Replicas = new(1)
	}
	scale := size.Autoscale
	if scale == nil {
		scale = &api.Autoscale{MinWarm: *size.Replicas, MaxWarm: *size.Replicas}
	}
	cooldown := time.Duration(*cmp.Or(scale.CooldownSeconds, new(0))) * time.Second
	if min(scale.MinWarm, scale.TargetSpare, int(cooldown)) < 0 || scale.MinWarm > scale.MaxWarm || max(scale.MaxWarm, scale.TargetSpare) > maxSpares {
		return api.Invalid("pool size", fmt.Sprintf("a number is negative or over %d, or the minimum is over the maximum", maxSpares), remedy)
	}
	return nil
}
