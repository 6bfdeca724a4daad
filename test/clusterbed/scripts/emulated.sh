#!/usr/bin/env bash
# Turns the emulated host into a node. It prints the node's logs, because files written in that host cannot be seen from outside.
set -euo pipefail

mount -t tmpfs run /run
mkdir /run/log
touch /run/log/{containerd,kubelet}.log
tail -qf /run/log/{containerd,kubelet}.log &

exec bash "$(dirname "$0")/node.sh" "$@" /run/log
