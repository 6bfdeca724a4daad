#!/usr/bin/env bash
# Runs a command that takes the flags of a Go test program. It runs only the tests that TESTS names, or all tests if TESTS is empty.
# TESTS holds names such as TestFork or TestMCP/http_guards, as `go test -v` prints them. The script fails unless every named
# test passes, so a skipped test or an unknown name is a failure too.
# usage: select-tests.sh COMMAND...
set -euo pipefail

read -ra names <<<"${TESTS:-}"
((${#names[@]})) || exec "$@"

# TestA and TestB/part become ^TestA$|^TestB$/^part$.
pattern=$(printf '%s\n' "${names[@]}" | sed -E 's/[][\.*+?(){}|^$]/\\&/g; s,[^/]+,^&$,g' | paste -sd'|')
output=$(mktemp)
trap 'rm -f "$output"' EXIT
status=0
"$@" -test.v -test.run="$pattern" | tee "$output" || status=$?

for name in "${names[@]}"; do
  if ! grep -qF -e "--- PASS: $name (" "$output"; then
    echo "FAIL: $name was selected, and did not pass. If it did not run, check that it names a test of this tier." >&2
    status=1
  fi
done
exit "$status"
