// Package precheck has the checks that both the engine and the gateway make on a request, before they look for a node or a VM.
package precheck

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/guest/protocol"
	"mitos.run/mitos/internal/network/secret"
	"mitos.run/mitos/internal/service"
	"mitos.run/mitos/internal/template/pack"
)

const (
	// MaxArgument is Linux's MAX_ARG_STRLEN, less a separator and a terminator.
	MaxArgument = 128<<10 - 2

	// maxSandboxEnv leaves a kibibyte of a call to the agent for the command itself.
	maxSandboxEnv = protocol.MaxMeta - 1<<10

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
		return api.Invalid("language_pack", fmt.Sprintf("there is no pack %.80q", request.LanguagePack), "Use python, dev or shell, or set image instead.")
	case request.Snapshot != "" && request.Resources != api.Resources{}:
		return api.Invalid("request", "a sandbox from a checkpoint has the checkpoint's size", "Leave out cpu, memory and disk.")
	case request.Snapshot+request.Workspace == "" && request.DiscardMemory:
		return api.Invalid("discard_memory", "it applies only to a checkpoint or a workspace", "Set snapshot too, or leave it out.")
	case request.Snapshot+request.Workspace == "" && request.AllowSecretInheritance:
		return api.Invalid("allow_secret_inheritance", "it applies only to a checkpoint or a workspace", "Set snapshot too, or leave it out. A fork takes it in its own request.")
	case request.Workspace == "" && len(request.Outputs) > 0:
		return api.Invalid("outputs", "they apply only to a workspace", "Set workspace too, or leave them out.")
	case strings.HasPrefix(request.Name, service.SandboxIDPrefix):
		return api.Invalid("name", "only ids may begin with "+service.SandboxIDPrefix, "Choose a name that begins differently.")
	case request.Name != "":
		if err := api.CheckQualifiedName(request.Name); err != nil {
			return err
		}
	}
	for name := range request.Secrets {
		if _, both := request.Env[name]; both {
			return api.Invalid("request", "a name is in both env and secrets", "Give each name in only one of them.")
		}
	}
	return cmp.Or(secret.Check(request.Secrets), api.CheckSeconds("ttl_seconds", request.TTLSeconds), checkIdleness(request.Idleness),
		Env(request.Env), SandboxEnv(nil, request.Env), request.Metadata.Check())
}

func checkIdleness(idleness api.Idleness) error {
	switch idleness.OnIdle {
	case "":
	case api.OnIdlePause, api.OnIdleTerminate:
		if idleness.IdleTimeoutSeconds == 0 {
			return api.Invalid("on_idle", "there is no idle timeout", "Set idle_timeout_seconds too.")
		}
	default:
		return api.Invalid("on_idle", "it is neither pause nor terminate", "Give pause or terminate, or leave it out.")
	}
	return api.CheckSeconds("idle_timeout_seconds", idleness.IdleTimeoutSeconds)
}

// SandboxEnv refuses an environment that would leave no room for a command in a call to the guest's agent.
// The image's variables are "NAME=value" entries, and the sandbox's own variables override them.
func SandboxEnv(image []string, own map[string]string) error {
	var all []string
	for _, variable := range image {
		name, _, _ := strings.Cut(variable, "=")
		if _, overridden := own[name]; !overridden {
			all = append(all, variable)
		}
	}
	for name, value := range own {
		all = append(all, name+"="+value)
	}
	encoded, err := json.Marshal(all)
	if err == nil && len(encoded) > maxSandboxEnv {
		return api.Invalid("env", fmt.Sprintf("the sandbox's variables and secrets take %d KiB as JSON, and the limit is %d KiB", (len(encoded)+1023)>>10, maxSandboxEnv>>10),
			"Put large values in files.")
	}
	return err
}

// Env refuses variables that no program could be given. Its errors quote neither names nor values, since either may hold a secret by mistake.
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

// PoolSize refuses a size that makes no sense. It sets one replica if no size is given.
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
