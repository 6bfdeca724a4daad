#!/usr/bin/env bash
# Installs the system packages that are missing, after listing them.
# Each argument adds a requirement, as PROGRAM:APT-PACKAGE:DNF-PACKAGE.
set -euo pipefail

PATH=$PATH:/usr/sbin:/sbin
needs=(qemu-system-x86_64:qemu-system-x86:qemu-system-x86-core mkfs.ext4:e2fsprogs:e2fsprogs mkfs.xfs:xfsprogs:xfsprogs "$@")
if command -v apt-get >/dev/null; then
  needs+=(mmdebstrap:mmdebstrap: newuidmap:uidmap:)
fi

programs=() apt_packages=() dnf_packages=()
for need in "${needs[@]}"; do
  IFS=: read -r program apt_package dnf_package <<<"$need"
  if ! command -v "$program" >/dev/null; then
    programs+=("$program") apt_packages+=("$apt_package") dnf_packages+=("$dnf_package")
  fi
done
((${#programs[@]})) || exit 0

as_root=()
((EUID == 0)) || as_root=(sudo)
if command -v apt-get >/dev/null; then
  echo "About to install with ${as_root[*]:+sudo }apt-get: ${apt_packages[*]}" >&2
  # Carry on if some third-party source is down.
  "${as_root[@]}" apt-get update -qq || true
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${apt_packages[@]}" >/dev/null
elif command -v dnf >/dev/null; then
  echo "About to install with ${as_root[*]:+sudo }dnf: ${dnf_packages[*]}" >&2
  "${as_root[@]}" dnf install -q -y "${dnf_packages[@]}"
else
  echo "Install these programs with your package manager, and run this again: ${programs[*]}" >&2
  exit 1
fi
