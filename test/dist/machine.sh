#!/usr/bin/env bash
# Execs systemd on a throwaway overlay of this host's root, without any of the host's units.
# It must be process 1 of new PID, mount, network and cgroup namespaces.
# usage: machine.sh EMPTY-FOLDER STATE PACKAGES
set -euo pipefail
(($$ == 1))
layers=$1 state=$2 packages=$3

mount --make-rprivate /
mount -t tmpfs tmpfs "$layers"
mkdir "$layers"/{upper,work,root}
mount -t overlay overlay -o "lowerdir=/,upperdir=$layers/upper,workdir=$layers/work" "$layers/root"
cd "$layers/root"

mount -t proc proc proc
mount -o bind,ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
for folder in dev run root etc/systemd/system lib/systemd/system{,-generators}; do
  mount -t tmpfs -o mode=755 tmpfs "$folder"
done
mount -t tmpfs tmpfs tmp
(cd / && cp -a --parents dev/{null,zero,full,random,urandom,net/tun} "$layers/root")
ln -s /proc/self/fd dev/fd

mkdir -p var/lib/mitos packages
mount --bind "$state" var/lib/mitos
mount -o bind,ro "$packages" packages
# Container images have a policy-rc.d, which keeps packages from starting their services.
rm -f usr/sbin/policy-rc.d

for target in sysinit basic multi-user shutdown network-online; do
  printf '[Unit]\nDescription=%s\nDefaultDependencies=no\n' "$target" >"lib/systemd/system/$target.target"
done
mkdir etc/systemd/system/service.d
printf '[Service]\nStandardOutput=append:/var/lib/mitos/units.log\n' >etc/systemd/system/service.d/log.conf

mkdir host
pivot_root . host
umount -l /host
exec env -i container=test /lib/systemd/systemd --system --unit=multi-user.target --log-target=null
