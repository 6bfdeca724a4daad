#!/usr/bin/env bash
# Builds every package, with its checksum and the install script, into dist/ or the given folder.
# MITOS_DIST_MACS lists the architectures that get a client for macOS, and may be empty.
# MITOS_DIST_PACKS lists the packs that go into the package of guest files, and may be empty.
set -euo pipefail
shopt -s inherit_errexit
umask 022

out=$(realpath -m "${1:-$(dirname "$0")/../dist}")
cd "$(dirname "$0")/.."
read -ra macs <<<"${MITOS_DIST_MACS-arm64 amd64}"
read -ra packs <<<"${MITOS_DIST_PACKS-python}"
clients=(mitos mitos-mcp kubectl-mitos)

export LC_ALL=C CGO_ENABLED=0
# Every timestamp in a package is the commit's time, so that a second build gives the same bytes.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || stat -c %Y go.mod)}
export SOURCE_DATE_EPOCH

work=$(mktemp -d)
trap 'wait; rm -rf "$work"' EXIT
packages=$work/packages
mkdir "$packages"

# compile OS ARCH LINK-FLAGS PROGRAM...
compile() {
  local programs=("${@:4}")
  GOOS=$1 GOARCH=$2 go build -trimpath -buildvcs=false -ldflags="$3" -o "$work/$1-$2/bin/" "${programs[@]/#/./cmd/}"
}

# licenses OS ARCH prints the licences of Go and of every module that is linked into the platform's programs.
licenses() {
  local programs=("$work/$1-$2"/bin/*) module folder file
  {
    echo "Go $(go env GOROOT)"
    GOOS=$1 GOARCH=$2 go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' "${programs[@]/#*\//./cmd/}"
  } | sort -u | while read -r module folder; do
    find "$folder/" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) | sort | while read -r file; do
      printf '==== %s: %s ====\n\n%s\n\n' "$module" "${file##*/}" "$(<"$file")"
    done
  done
}

# add_shared_files OS ARCH adds completions, docs and licences to a platform's tree, which has the layout of an install prefix.
add_shared_files() {
  local share=$work/$1-$2/share
  mkdir -p "$share"/{bash-completion/completions,zsh/site-functions,fish/vendor_completions.d,doc/mitos}
  "$linux/bin/mitos" completion bash >"$share/bash-completion/completions/mitos"
  "$linux/bin/mitos" completion zsh >"$share/zsh/site-functions/_mitos"
  "$linux/bin/mitos" completion fish >"$share/fish/vendor_completions.d/mitos.fish"
  cp -R LICENSE README.md docs "$share/doc/mitos"
  licenses "$1" "$2" >"$share/doc/mitos/third-party-licenses.txt"
  chmod -R u=rwX,go=rX "$work/$1-$2"
}

tarball() {
  local name=mitos-$version-$1
  cp -a "$work/$1" "$work/$name"
  ln -s kubectl-mitos "$work/$name/bin/kubectl-sandbox"
  tar -C "$work" --sort=name --mtime="@$SOURCE_DATE_EPOCH" --owner=0 --group=0 --numeric-owner -c "$name" | gzip -n >"$packages/$name.tar.gz"
}

deb() {
  local root=$work/deb from=deploy/package/deb
  mkdir -p "$root/DEBIAN"
  cp -a "$linux" "$root/usr"
  ln -s kubectl-mitos "$root/usr/bin/kubectl-sandbox"
  mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
  rm "$root/usr/share/doc/mitos/LICENSE"
  install -m 644 -D "$from/copyright" "$root/usr/share/doc/mitos/copyright"
  install -m 644 -D "$from/forkd.service" "$root/lib/systemd/system/forkd.service"
  install -m 644 -D "$from/forkd.default" "$root/etc/default/forkd"
  # The profile is not shipped in /etc/apparmor.d, where it would stop an older AppArmor from starting. postinst copies it
  # there if it parses.
  mkdir -p "$root/usr/share/mitos"
  "$linux/bin/mitos" setup apparmor-profile /usr/bin >"$root/usr/share/mitos/apparmor-profile"
  (cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum) >"$root/DEBIAN/md5sums"
  echo /etc/default/forkd >"$root/DEBIAN/conffiles"
  install -m 755 "$from"/{postinst,prerm,postrm} "$root/DEBIAN"
  local kibibytes
  kibibytes=$(find "$root" -type f -printf '%s\n' | awk '{ sum += $1 } END { print int(sum / 1024) }')
  sed "s/@VERSION@/$version/; s/@SIZE@/$kibibytes/" "$from/control" >"$root/DEBIAN/control"
  find "$root" -type d -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
  dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$packages/mitos_${version}_amd64.deb" >/dev/null
}

wheels() {
  python3 -m venv "$work/venv"
  for programs in none "$linux"; do
    MITOS_WHEEL_PROGRAMS=$programs "$work/venv/bin/pip" wheel -q --disable-pip-version-check --no-deps -w "$packages" ./sdk/python
  done
}

npm_tarball() {
  # Build in a copy, to leave the checkout's node_modules alone.
  mkdir "$work/npm"
  tar -C sdk/typescript --exclude=./node_modules -c . | tar -C "$work/npm" -x
  chmod -R u=rwX,go=rX "$work/npm"
  cd "$work/npm"
  npm ci --prefer-offline --no-audit --no-fund --loglevel=error >&2
  npm pack --loglevel=error --foreground-scripts=false --pack-destination "$packages" >&2
}

started=()
in_background() {
  "$@" &
  started+=($!)
}

in_background npm_tarball
linux=$work/linux-amd64
compile linux amd64 '-s -w' forkd "${clients[@]}"
# Snapshots are rebuilt when the agent's bytes change, so link the agent with the same flags as a pip install from source.
compile linux amd64 '' mitos-agent
read -r _ version < <("$linux/bin/mitos" version)
go run ./hack/presets "$linux"
add_shared_files linux amd64
in_background go run ./hack/guestpackage "$packages/mitos-guest-$version-amd64.tar.gz" "${packs[@]}"
in_background wheels
in_background deb
in_background tarball linux-amd64
for arch in "${macs[@]}"; do
  compile darwin "$arch" '-s -w' "${clients[@]}"
  add_shared_files darwin "$arch"
  in_background tarball "darwin-$arch"
done
for job in "${started[@]}"; do wait "$job"; done

install -m 755 deploy/package/install.sh "$packages"
(cd "$packages" && sha256sum -- *) >"$work/SHA256SUMS"
mkdir -p "$out"
rm -f "$out"/mitos[-_]*.{tar.gz,deb,whl,tgz}
mv "$packages"/* "$work/SHA256SUMS" "$out"
cat "$out/SHA256SUMS"
