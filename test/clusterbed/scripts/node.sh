#!/usr/bin/env bash
# Turns a set of namespaces, or an emulated host, into a node. The folders $lib and $log become its /var/lib and /var/log.
set -euo pipefail
name=$1 address=$2 gateway=$3 lib=$4 log=$5

echo "$name" >/proc/sys/kernel/hostname
mount --bind "$log" /var/log
mount --bind "$lib" /var/lib
# Pods that propagate mounts need a shared root. On a real host, systemd sets this.
mount --make-rshared /

ip -batch - <<END
link set lo up
link set eth0 up
address add $address/24 dev eth0
route add default via $gateway
END
echo 1 >/proc/sys/net/ipv4/ip_forward

cd /var/lib/node
containerd --config containerd.toml >>/var/log/containerd.log 2>&1 &
until [[ -S /run/containerd/containerd.sock ]]; do sleep 0.1; done
kubelet --config kubelet.yaml --kubeconfig kubeconfig --node-ip "$address" --housekeeping-interval 1m >>/var/log/kubelet.log 2>&1 &
wait
