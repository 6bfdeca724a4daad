#!/usr/bin/env bash
# Runs each fuzz target for FUZZTIME. The optional argument is a regular expression that selects targets by "PACKAGE TARGET".
# Go saves a failing input in the package's testdata/fuzz, and `go test` runs it from then on. Commit it with its fix.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t targets < <(grep -rEo --include='*_test.go' --exclude-dir=node_modules --exclude-dir=.cache '^func Fuzz\w+' . |
  sed -E 's|/[^/]*:func | |' | grep -E "${1:-.}" | sort)
if ((${#targets[@]} == 0)); then
  echo "No fuzz target matches ${1:-}." >&2
  exit 2
fi

failed=()
for target in "${targets[@]}"; do
  echo "== $target"
  # Shrinking each new input would otherwise take up most of a short run.
  go test -run '^$' -fuzz "^${target#* }\$" -fuzztime "${FUZZTIME:-20s}" -fuzzminimizetime 20x \
    -parallel "${FUZZWORKERS:-$(nproc)}" "${target% *}" || failed+=("$target")
done
if ((${#failed[@]} > 0)); then
  printf 'FAILED: %s\n' "${failed[@]}" >&2
  exit 1
fi
