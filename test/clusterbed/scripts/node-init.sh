#!/usr/bin/env bash
# PID 1 of a node's new namespaces. It makes them look like a separate machine, and then execs node.sh.
set -euo pipefail

mount -t proc proc /proc
hierarchies=$(findmnt -rn -t cgroup,cgroup2 -o TARGET,FSTYPE,FS-OPTIONS)
umount -l /sys
mount -t sysfs sys /sys
grep -q '^/sys/fs/cgroup ' <<<"$hierarchies" || mount -t tmpfs -o mode=755 cgroup /sys/fs/cgroup
while read -r target type options; do
  mkdir -p "$target"
  mount -t "$type" -o "$options" cgroup "$target"
done <<<"$hierarchies"
if [[ -e /sys/fs/cgroup/cgroup.controllers ]]; then
  # With cgroup v2, a group that holds processes cannot enable controllers for its children.
  mkdir /sys/fs/cgroup/init
  echo $$ >/sys/fs/cgroup/init/cgroup.procs
fi

# The kubelet would change these sysctls for the whole host. So each is covered by a file that has the value the kubelet wants.
mount -t tmpfs run /run
for setting in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  decoy=$(mktemp -p /run)
  echo "${setting#*=}" >"$decoy"
  mount --bind "$decoy" "/proc/sys/${setting%=*}"
done

exec bash "$(dirname "$0")/node.sh" "$@"
