#!/usr/bin/env bash
# Runs the tests of the most concurrent packages with the race detector, and then a short soak of a forkd that is built with it.
# Arguments go to the tests.
set -euo pipefail
cd "$(dirname "$0")/.."

selected=$(hack/select-packages.sh ./internal/{engine/sandbox,network/egress,guest,guest/agent,guest/protocol,kube/rpc,storage/store,template/transfer} ./test/soak)
mapfile -t packages < <(grep -vx ./test/soak <<<"$selected")

if ((${#packages[@]})); then
  CGO_ENABLED=1 go test -vet=off -race -count=1 -skip ^Fuzz "${packages[@]}" "$@"
fi
if grep -qx ./test/soak <<<"$selected"; then
  CGO_ENABLED=1 go build -race -o .cache/race/ ./cmd/forkd
  go test -vet=off -tags soak -count=1 -timeout=30m -v ./test/soak "$@" -operations 150 -seed 1 -forkd "$PWD/.cache/race/forkd"
fi
