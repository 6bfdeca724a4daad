#!/bin/sh
# Installs mitos from the files that `make dist` builds.
set -eu

usage='usage: install.sh [--prefix FOLDER] [SOURCE]

SOURCE is the folder or the URL that holds SHA256SUMS and the tarballs. By default it is the folder of this script.
The prefix is /usr/local for root, and ~/.local for anyone else.'

fail() {
  printf 'install.sh: %s\n' "$1" >&2
  printf '  fix: %s\n' "$2" >&2
  exit 1
}

have() { PATH=$PATH:/usr/sbin:/sbin command -v "$1" >/dev/null; }

parse() {
  prefix='' source=''
  while [ $# -gt 0 ]; do
    case $1 in
    -h | --help) echo "$usage" && exit ;;
    --prefix | --prefix=*)
      if [ "$1" = --prefix ]; then prefix=${2-} && shift $(($# > 1)); else prefix=${1#*=}; fi
      [ -n "$prefix" ] || fail '--prefix names no folder' 'See install.sh --help.'
      ;;
    -*) fail "there is no option $1" 'See install.sh --help.' ;;
    *)
      [ -z "$source" ] || fail 'there is more than one source' 'See install.sh --help.'
      source=$1
      ;;
    esac
    shift
  done
  if [ -z "$source" ]; then
    [ -f "$0" ] || fail 'no source was given' 'Add the folder or URL that holds SHA256SUMS, as in: sh -s -- URL'
    source=$(dirname "$0")
  fi
  if [ -z "$prefix" ]; then
    if [ "$(id -u)" = 0 ]; then prefix=/usr/local; else prefix=$HOME/.local; fi
  fi
  case $prefix in
  /*) ;;
  \~/*) prefix=$HOME/${prefix#*/} ;;
  *) prefix=$PWD/$prefix ;;
  esac
}

find_platform() {
  case $(uname -s)-$(uname -m) in
  Linux-x86_64) platform=linux-amd64 ;;
  Darwin-arm64) platform=darwin-arm64 ;;
  Darwin-x86_64) platform=darwin-amd64 ;;
  *) fail "there is no package for $(uname -sm)" 'Use Linux on x86-64, or macOS as a client.' ;;
  esac
}

# get copies one file from the source. Its error does not quote the source, since a URL may hold a password.
get() {
  case $source in
  http://* | https://*)
    if have curl; then curl -fsSL -o "$work/$1" "${source%/}/$1"; else wget -q -O "$work/$1" "${source%/}/$1"; fi
    ;;
  *) cp -- "${source#file://}/$1" "$work/$1" ;;
  esac || fail "cannot get $1" 'Name a folder or URL that holds what "make dist" builds. A URL needs curl or wget.'
}

unpack() {
  get SHA256SUMS
  listed=$(tr -d '\r' <"$work/SHA256SUMS" | sed -n "s/.*\([0-9a-f]\{64\}\) [ *]\(mitos-[0-9A-Za-z.]*-$platform\)\.tar\.gz\$/\1 \2/p" | tail -n 1)
  [ -n "$listed" ] || fail "SHA256SUMS lists no tarball for $platform" 'Use a source that has one.'
  name=${listed#* }
  get "$name.tar.gz"
  actual=$(if have sha256sum; then sha256sum; else shasum -a 256; fi <"$work/$name.tar.gz")
  [ "${actual%% *}" = "${listed% *}" ] ||
    fail "$name.tar.gz does not match its checksum, so nothing was installed" 'Get it and SHA256SUMS again.'
  tar -C "$work" -xzf "$work/$name.tar.gz"
}

# Each file is renamed into place, since a running program's file cannot be overwritten.
place() (
  cd "$work/$name" || exit
  find . ! -type d | while read -r file; do
    mkdir -p "$prefix/${file%/*}" && cp -RP "$file" "$prefix/$file.new" && mv -f "$prefix/$file.new" "$prefix/$file" || exit
  done
)

# need PROGRAM APT-PACKAGE DNF-PACKAGE
need() {
  have "$1" || programs="$programs $1" apt_packages="$apt_packages $2" dnf_packages="$dnf_packages $3"
}

report_missing() {
  programs='' apt_packages='' dnf_packages=''
  need mkfs.ext4 e2fsprogs e2fsprogs
  [ -w /dev/kvm ] || need qemu-system-x86_64 qemu-system-x86 qemu-system-x86-core
  if have apt-get; then
    need mmdebstrap mmdebstrap ''
    need newuidmap uidmap ''
  fi
  [ -n "$programs" ] || return 0
  echo "Local sandboxes use these programs, which are missing:$programs"
  if have apt-get; then
    echo "  sudo apt-get install --no-install-recommends$apt_packages"
  elif have dnf; then
    echo "  sudo dnf install$dnf_packages"
  fi
}

main() {
  parse "$@"
  find_platform
  umask 022
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  trap 'exit 1' HUP INT TERM
  unpack
  place || fail "cannot write to $prefix" 'Give another --prefix, or run this as root.'
  echo "Installed $name in $prefix."
  case :$PATH: in
  *":$prefix/bin:"*) ;;
  *) echo "Add $prefix/bin to your PATH." ;;
  esac
  case $platform in
  linux-*) report_missing && echo 'Next, run: mitos doctor' ;;
  *) echo 'Sandboxes run on Linux. Set MITOS_URL to a forkd there, or use a kubeconfig whose cluster serves mitos.' ;;
  esac
}

# This call comes last, so that a truncated download of this script runs nothing.
main "$@"
