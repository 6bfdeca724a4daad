#!/usr/bin/env bash
# Runs a command inside a Debian 13 root, which has that release's QEMU and gets its packages from that release.
# The root is made on first use, and stays in the tests' cache. PROGRAMS is a folder that is first on the PATH there.
# usage: in-debian13.sh PROGRAMS COMMAND...
set -euo pipefail
shopt -s inherit_errexit

suite=trixie
packages=mount,qemu-system-x86,e2fsprogs,xfsprogs,mmdebstrap,uidmap
folder=${XDG_CACHE_HOME:-$HOME/.cache}/mitos-test/debian13
root=$folder/root

fail() {
  echo "$*" >&2
  exit 1
}

# find_mirror prints the address of the Debian mirror that this machine's apt uses.
find_mirror() {
  local mirror
  # shellcheck disable=SC2016 # apt expands the field
  mirror=${MITOS_DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)}
  if [[ $mirror == mirror+file:* ]]; then
    mirror=${mirror#mirror+file:}
    mirror=$(awk '/^[a-z]/ { print $1; exit }' "${mirror%/}")
  fi
  [[ -n $mirror ]] || fail "apt has no package lists from Debian. On Debian, run \`apt-get update\`. Elsewhere, set MITOS_DEBIAN_MIRROR."
  echo "$mirror"
}

make_root() {
  local mirror
  mirror=$(find_mirror)
  echo "About to make a Debian 13 root in $root. This happens once." >&2
  # Copy apt's proxy settings, so that the root reaches the mirror in the same way as this machine.
  apt-config dump | sed -En '/^Acquire::(https?::|Check-)/Ip' >"$folder/apt.conf"
  rm -rf --one-file-system "$root.new"
  # Run mmdebstrap in its own mount namespace, so that its mounts cannot outlive it.
  unshare --mount mmdebstrap --quiet --variant=apt --include="$packages" --aptopt="$folder/apt.conf" \
    --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    "$suite" "$root.new" - <<<"deb $mirror $suite main"
  mv "$root.new" "$root"
}

# enter runs as PID 1 of new mount and PID namespaces, so no mount or process outlives the command.
enter() {
  local programs=$1 file variable environment=(HOME=/root PATH=/mnt:/usr/sbin:/usr/bin MITOS_TEST_BIN=/mnt)
  shift
  for variable in CI TERM MITOS_VMM http_proxy https_proxy no_proxy; do
    [[ ! -v $variable ]] || environment+=("$variable=${!variable}")
  done
  for file in /etc/{resolv.conf,hosts,ssl/certs/ca-certificates.crt}; do
    [[ ! -e $file ]] || install -D -m 644 "$file" "$root$file"
  done
  # A chroot would not do, since the jail calls pivot_root itself.
  mount --bind "$root" "$root"
  mount --bind -o ro "$programs" "$root/mnt"
  mount --rbind /dev "$root/dev"
  mount --rbind /sys "$root/sys"
  mount -t proc proc "$root/proc"
  cd "$root"
  pivot_root . media
  hash -r
  umount --lazy /media
  cd /root
  # Do not exec the command: this shell must stay PID 1, to reap orphaned processes.
  env -i "${environment[@]}" "$@"
}

(($# >= 2)) || fail "usage: $0 PROGRAMS COMMAND..."
if [[ $1 == --enter ]]; then
  enter "${@:2}"
  exit
fi
((EUID == 0)) || fail "Entering a Debian 13 root takes mounts that only root may make. Run this as root."
command -v mmdebstrap >/dev/null || fail "mmdebstrap is not installed. Run \`make deps\`, on Debian or Ubuntu."

# The root's apt configuration may hold the mirror's password.
install -d -m 700 "$folder"
{
  flock 9
  [[ -d $root ]] || make_root
} 9>"$folder/lock"
exec unshare --mount --pid --kill-child "$0" --enter "$(realpath "$1")" "${@:2}"
