#!/usr/bin/env bash
# Builds the programs that tests run into a folder. Tests that find this folder in MITOS_TEST_BIN do not build the programs themselves.
# If MITOS_TEST_BIN is already set, this script copies the programs from there instead.
# usage: build-test-programs.sh FOLDER
set -euo pipefail

if [[ -n ${MITOS_TEST_BIN:-} ]]; then
  cp -a "$MITOS_TEST_BIN"/* "$1"
else
  CGO_ENABLED=0 go build -trimpath -buildvcs=false -o "$1/" mitos.run/mitos/{cmd/...,examples/demo}
  CGO_ENABLED=0 go -C "$(dirname "$0")/../test/tools" build -trimpath -buildvcs=false -o "$(realpath "$1")/" ./...
fi
