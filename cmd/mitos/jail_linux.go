package main

import "mitos.run/mitos/internal/vmm/jail"

// `mitos doctor` tries a jail, whose helper is this program.
func init() { jail.Main() }
