#!/busybox sh
# shellcheck shell=dash
# PID 1 of the emulated host. It mounts a writable overlay on the outer machine's files, and runs /command there.
set -e
/busybox mkdir -p /bin /proc /outside /scratch /root
/busybox --install -s /bin
mount -t proc proc /proc
mount -t devtmpfs dev /dev
for module in /modules/*; do
  insmod "$module"
done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,msize=512000,cache=loose outside /outside
mount -t tmpfs scratch /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/outside,upperdir=/scratch/upper,workdir=/scratch/work root /root

mkdir -p /root/var/tmp/kvmhost
mount -t ext4 -o noinit_itable /dev/vda /root/var/tmp/kvmhost
if mount -t xfs /dev/vdb /outside 2> /dev/null; then
  cp -a /root/var/tmp/kvmhost/cache /root/var/tmp/kvmhost/mitos-bin /outside
  mount --move /outside /root/var/tmp/kvmhost
fi
chmod 1777 /root/var/tmp/kvmhost

mount -t proc proc /root/proc
mount -t sysfs sys /root/sys
mount -t cgroup2 cgroup /root/sys/fs/cgroup
mount -t devtmpfs dev /root/dev
mkdir -p /dev/pts
mount -t devpts pts /root/dev/pts
ln -s /proc/self/fd /dev/fd
echo 1 > /root/sys/kernel/mm/ksm/run
# A timer interrupt costs a nested guest milliseconds. With the default time slice, busy guests would do nothing but handle interrupts.
mount -t debugfs debug /root/sys/kernel/debug
echo 30000000 > /root/sys/kernel/debug/sched/base_slice_ns || true
chmod 666 /dev/kvm /dev/net/tun
ip link set lo up
cat /dev/vport*p1 > /dev/null &

cp /busybox /command /root/
exec switch_root /root /busybox sh /command
