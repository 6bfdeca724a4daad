#!/usr/bin/env bash
# Prints each given package folder that has a test named in TESTS, or every folder if TESTS is empty.
# The other packages then need not be compiled or set up. The script fails if no folder matches.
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
