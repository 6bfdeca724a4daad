#!/usr/bin/env bash
# PID 1 of the cluster's new namespaces. It sets up the control plane's network, and runs the tests.
set -euo pipefail
address=$1 api_service_address=$2
shift 2

mount --make-rprivate /
mount -t proc proc /proc
# A new /run hides the host's own sockets, such as containerd's.
mount -t tmpfs run /run

ip link set lo up
ip address add "$api_service_address/32" dev lo
# A bridge with no MAC address of its own borrows one from a port, so its address would change as nodes come and go.
ip link add cluster address 02:00:00:00:00:00 up type bridge
ip address add "$address/24" dev cluster
echo 1 >/proc/sys/net/ipv4/ip_forward

# Do not exec the tests: this shell must stay as PID 1, to reap orphans.
"$@"
exit
