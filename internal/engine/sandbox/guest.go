package sandbox

import (
	"context"
	"fmt"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/engine/lifecycle"
	"mitos.run/mitos/internal/engine/registry"
	"mitos.run/mitos/internal/service"
)

// Guest implements service.Guests.
func (s *Service) Guest(ctx context.Context, id string) (service.Guest, error) {
	sb, err := s.use(ctx, id)
	if err != nil {
		return nil, err
	}
	return endingGuest{Guest: sb.Machine.Guest(sb.Settings), service: s, sandbox: sb}, nil
}

// endingGuest is a guest whose commands can end their sandbox, as `mitos run` asks them to.
type endingGuest struct {
	service.Guest
	service *Service
	sandbox *registry.Sandbox
}

func (g endingGuest) Run(ctx context.Context, request api.StreamRequest, emit func(api.Event) error) (api.Exit, error) {
	if !request.Terminate {
		return g.Guest.Run(ctx, request, emit)
	} else if request.Detach {
		return api.Exit{}, api.Invalid("request", "a command cannot go on in a sandbox that has ended", "Set at most one of terminate and detach.")
	}
	s, id := g.service, g.sandbox.ID
	if _, err := s.registry.Amend(id, registry.TryToStore, func(r *registry.Record) { r.EndsAtRestart = true }); err != nil {
		return api.Exit{}, err
	}
	exit, err := g.Guest.Run(ctx, request, emit)
	exit.Denials = networkOf(g.sandbox).Denials
	last, notEnded := s.end(ctx, id, endOptions{reason: "its command ended"})
	if err == nil && g.sandbox.Workspace.Name != "" {
		exit.Commit = &last
		return exit, notEnded
	}
	s.logFailure(s.tasks.Context(), id, "cannot end a sandbox", notEnded)
	return exit, err
}

// Logs implements service.Sandboxes. It returns the guest's console, followed by what the guest's allowlist has denied.
func (s *Service) Logs(_ context.Context, id string) (log []byte, _ error) {
	sb, err := s.registry.Find(id)
	if err != nil {
		return nil, err
	}
	if sb.Machine != nil {
		log = sb.Machine.Console()
	} else if sb.Phase == lifecycle.Lost && sb.Secrets.Err() == nil {
		log = []byte(sb.Secrets.Redact(string(s.options.Host.SavedConsole(sb.Dir))))
	}
	if len(log) > 0 && log[len(log)-1] != '\n' {
		log = append(log, '\n')
	}
	network := networkOf(sb)
	if network.Unavailable != "" {
		log = fmt.Appendf(log, "mitos: this sandbox has no network: %s\n", network.Unavailable)
	}
	for _, denial := range network.Denials {
		log = fmt.Appendf(log, "mitos: %s denied %s (%d×): %s.", denial.LastAt.Format(time.RFC3339), denial.Target, denial.Count, denial.Reason)
		if denial.Rule != "" {
			log = fmt.Appendf(log, " To allow it: mitos sandbox network %s --allow '%s'", sb.ID, denial.Rule)
		}
		log = append(log, '\n')
	}
	return log, nil
}

// Redact takes a sandbox's secrets out of text. Unlike a call to Guest, it does not resume a sandbox that idleness has paused.
func (s *Service) Redact(_ context.Context, id, text string) (string, error) {
	sb, err := s.registry.Find(id)
	if err != nil {
		return "", err
	}
	return sb.Secrets.Redact(text), nil
}
