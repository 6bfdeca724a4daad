#!/usr/bin/env bash
# Builds into a folder the programs that tests run. Tests then take that folder from MITOS_TEST_BIN, and link nothing themselves.
# If MITOS_TEST_BIN is set already, its programs are copied.
# usage: build-test-programs.sh FOLDER
set -euo pipefail

if [[ -n ${MITOS_TEST_BIN:-} ]]; then
  cp -a "$MITOS_TEST_BIN"/* "$1"
else
  CGO_ENABLED=0 go build -trimpath -buildvcs=false -o "$1/" mitos.run/mitos/{cmd/...,examples/demo}
fi
