package engine

import (
	"context"
	"fmt"
	"time"
)

// Logs implements service.Service.
func (e *Engine) Logs(_ context.Context, id string) ([]byte, error) {
	s, err := e.find(id)
	if err != nil || s.paused() {
		return nil, err
	}
	log, network := s.vm.Console(), s.network()
	if len(log) > 0 && log[len(log)-1] != '\n' {
		log = append(log, '\n')
	}
	if network.Unavailable != "" {
		log = fmt.Appendf(log, "mitos: this sandbox has no network: %s\n", network.Unavailable)
	}
	for _, denial := range network.Denials {
		log = fmt.Appendf(log, "mitos: %s denied %s (%d×): %s.", denial.LastAt.Format(time.RFC3339), denial.Target, denial.Count, denial.Reason)
		if denial.Rule != "" {
			log = fmt.Appendf(log, " To allow it: mitos sandbox network %s --allow '%s'", s.ID, denial.Rule)
		}
		log = append(log, '\n')
	}
	return log, nil
}
