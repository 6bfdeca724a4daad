#!/usr/bin/env bash
# Runs the driver suite, doctor and the demo on Debian 13's own QEMU, guest kernel and packs. Arguments go to the tests.
# Set TESTS to run other end-to-end tests there.
set -euo pipefail
cd "$(dirname "$0")/.."

programs=$(mktemp -d)
trap 'rm -rf "$programs"' EXIT
suites=$(hack/select-packages.sh ./test/driver ./test/e2e)
hack/build-test-programs.sh "$programs"

status=0
for suite in $suites; do
  flags=(-test.v -test.timeout=30m -test.parallel=3)
  # A -test.run among the script's arguments comes later, and so overrides this default.
  [[ $suite != ./test/e2e ]] || flags+=(-test.run='^(TestDoctor|TestCLIDemo)$')
  go test -vet=off -c -o "$programs/" "$suite"
  hack/in-debian13.sh "$programs" "${suite##*/}.test" "${flags[@]}" "$@" || status=1
done
exit "$status"
