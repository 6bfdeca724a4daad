#!/usr/bin/env bash
# Prints those of the given package folders that hold a test which TESTS names, or all of them if TESTS is empty.
# The other packages then need not be compiled or set up. It fails if none is left.
# usage: select-packages.sh FOLDER...
set -euo pipefail

read -ra names <<<"${TESTS:-}"
if ((${#names[@]} == 0)); then
  printf '%s\n' "$@"
  exit
fi

declarations=$(printf 'func %s(\n' "${names[@]%%/*}")
found=
for folder in "$@"; do
  if grep -qsF "$declarations" "$folder"/*_test.go; then
    echo "$folder"
    found=true
  fi
done
if [[ -z $found ]]; then
  echo "No test in $* is named any of: ${names[*]}. Correct TESTS." >&2
  exit 1
fi
