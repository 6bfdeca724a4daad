#!/usr/bin/env bash
# Runs the driver suite and the end-to-end tests on KVM, once for each VMM. If this machine has no KVM, they run inside
# emulated hosts that do. Arguments go to the tests, as in -test.run=Fork. VMMS lists the VMMs to run on.
set -euo pipefail
cd "$(dirname "$0")/.."

same_on_every_vmm='^Test(CLI|HTTP|Image|Agent|Engine)'
# These tests are slow, and concern disks, the agent or the engine. `make test` already runs them on QEMU, without KVM.
same_on_either_qemu='^Test(AVMHolds|ASecondDaemon|AForkCrosses|EachVolume|StepsRemove|ChangingAStep|TemplateLife|RandomEdits|ASandboxWhose'
same_on_either_qemu+='|AnIdleDaemon|Admission|KillDuringTransfer|FullDisk|E2B|Terminal|AHeldSecret|ClaimsAndForks|AnUpgrade)'

# left_out prints the pattern of the tests that an emulated host does not run on the VMM $1.
left_out() {
  if [[ $1 == qemu ]]; then echo "$same_on_every_vmm|$same_on_either_qemu"; else echo "$same_on_every_vmm"; fi
}

# as_nobody runs a command as an unprivileged user. That user gets its own test cache and, with cgroup v2, its own cgroup.
as_nobody() {
  local home cache=${XDG_CACHE_HOME:-$HOME/.cache}/mitos-test group=/sys/fs/cgroup/unprivileged-$$ status=0
  home=$(mktemp -d)
  mkdir -p "$home/mitos-test/seed"
  cp -a "$cache"/seed/{.mitos-home,kernel,busybox,templates} "$home/mitos-test/seed"
  [[ ! -d $cache/docker-registry ]] || cp -a "$cache/docker-registry" "$home/mitos-test"
  chown -R 65534:65534 "$home"
  (
    if [[ -e /sys/fs/cgroup/cgroup.controllers ]]; then
      echo '+memory +cpu +pids +io' >/sys/fs/cgroup/cgroup.subtree_control
      mkdir -p "$group/tests"
      echo "$BASHPID" >"$group/tests/cgroup.procs"
      chown -R 65534:65534 "$group"
    fi
    HOME=$home XDG_CACHE_HOME=$home exec setpriv --reuid 65534 --regid 65534 --groups "$(stat -c %g /dev/kvm)" "$@"
  ) || status=$?
  rm -rf "$home"
  [[ ! -d $group ]] || find "$group" -depth -type d -delete
  return "$status"
}

# on_kvm runs the suites on one VMM. It is called when this script is run again, with --on-kvm, on the machine that has KVM.
on_kvm() {
  local vmm=$1 flags=(-test.v -test.timeout=80m -test.parallel=3) status=0
  shift
  if [[ -n ${MITOS_TEST_NESTED:-} ]]; then
    flags+=(-test.short -test.parallel=1 -test.skip="$(left_out "$vmm")$MITOS_TEST_OTHERS")
  fi
  export MITOS_VMM=${vmm%-unjailed}
  for suite in "$MITOS_TEST_BIN"/*.test; do
    if [[ $vmm == *-unjailed && $EUID == 0 ]]; then
      as_nobody "$suite" "${flags[@]}" "$@" || status=1
    else
      "$suite" "${flags[@]}" "$@" || status=1
    fi
  done
  return "$status"
}

# others prints the tests that are not in share $1 of $2 on the VMM $3, as "|^TestName$" alternatives to append to a pattern.
others() {
  grep -ho '^func Test\w*' test/{driver,e2e}/*_test.go | cut -d' ' -f2 | grep -Ev "$(left_out "$3")" |
    awk -v share="$1" -v shares="$2" 'NR % shares != share { printf "|^%s$", $0 }'
}

# run_share runs share $2 of the tests on the VMM $1. If the emulated host crashes, a new host runs the tests that have not passed yet.
run_share() {
  local vmm=$1 share=$2 log=$tests/$1.$2.log passed status
  shift 2
  : >"$log"
  for _ in 1 2 3; do
    passed=$(awk '$2 $3 == "---PASS:" && $4 !~ "/" { printf "|^%s$", $4 }' "$log")
    status=0
    MITOS_TEST_OTHERS=$(others "$share" "$shares" "$vmm")$passed "$tests/kvmhost" hack/test-kvm.sh --on-kvm "$vmm" "$@" </dev/null 2>&1 |
      sed -u -E "/^=== /d; s/^/[$vmm] /" | tee -a "$log" || status=$?
    ((status == 124)) || break
    echo "[$vmm] THE EMULATED HOST HAS CRASHED"
  done
  if ((status != 0)) || grep -qF -e '--- FAIL' "$log"; then touch "$tests/$vmm.failed"; fi
}

if [[ ${1:-} == --on-kvm ]]; then
  on_kvm "${@:2}"
  exit
fi

vmms=(qemu)
if firecracker=$(command -v "${MITOS_FIRECRACKER:-firecracker}"); then
  "$firecracker" --version | sed -n 1p
  MITOS_FIRECRACKER=$(realpath "$firecracker")
  export MITOS_FIRECRACKER
  vmms=(firecracker firecracker-unjailed qemu)
else
  echo "SKIPPED Firecracker: none is on the PATH, and MITOS_FIRECRACKER names none" >&2
fi
[[ -z ${VMMS:-} ]] || read -ra vmms <<<"$VMMS"

tests=$(mktemp -d /tmp/mitos-kvm.XXXXXX)
trap 'rm -rf "$tests"' EXIT
chmod 755 "$tests"
suites=$(hack/select-packages.sh ./test/driver ./test/e2e)
hack/build-test-programs.sh "$tests"
export MITOS_TEST_BIN=$tests
go build -trimpath -buildvcs=false -o "$tests/" ./test/kvmhost
xargs go test -vet=off -c -tags kvm -o "$tests/" <<<"$suites"

# An emulated host has one CPU, so several run at once. Real KVM is used by one run at a time.
at_once=$(nproc)
# In a state folder with no kernel, doctor boots no guest.
checks=$(MITOS_HOME=$tests/no-state "$tests/mitos" doctor) || true
! grep -q '^ok *kvm-device' <<<"$checks" || at_once=1
# Split a full run between two hosts if there are enough cores. With more hosts, their start-up time would outweigh the gain.
shares=$((at_once > 1 && $# == 0 ? 2 : 1))
for vmm in "${vmms[@]}"; do
  for ((share = 0; share < shares; share++)); do
    while (($(jobs -pr | wc -l) >= at_once)); do wait -n || true; done
    run_share "$vmm" "$share" "$@" &
  done
done
wait

# Repeat the failures, which are otherwise buried among the other tests' output and the daemon's log.
cat "$tests"/*.log | grep -E -A4 'Error Trace:|panic:|kvmhost:' | grep -Ev '_test.go:[0-9]+: *$' | tr -s ' \t' ' ' | cut -c1-300 || true
grep -hF -e '--- FAIL' "$tests"/*.log || true
status=0
for vmm in "${vmms[@]}"; do
  if [[ -e $tests/$vmm.failed ]]; then
    echo "FAIL	$vmm"
    status=1
  else
    echo "ok	$vmm"
  fi
done
exit $status
