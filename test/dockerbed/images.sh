# shellcheck shell=sh
# Runs inside a system that has PostgreSQL and Python installed. It copies just enough for an image of each into a folder below /images.
set -e

# gather IMAGE PATH... copies the paths into an image, with the libraries that their programs need, and a shell.
gather() {
  root=/images/$1
  shift
  mkdir -p "$root/usr/bin" "$root/usr/lib" "$root/usr/lib64" "$root/etc" "$root/tmp"
  chmod 1777 "$root/tmp"
  for folder in bin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done
  cp -a --parents "$@" /etc/passwd /etc/group "$root"
  find "$root" -type f \( -perm -u+x -o -name '*.so' \) -exec ldd {} + 2>/dev/null |
    awk '$2 == "=>" && $3 ~ "^/" { print $3 } $1 ~ "^/lib64" { print $1 }' | sort -u |
    while read -r library; do
      mkdir -p "$root$(dirname "$library")"
      cp -L "$library" "$root$library"
    done
  cp /bin/busybox "$root/usr/bin"
  for applet in $(busybox --list); do [ -e "$root/usr/bin/$applet" ] || ln -s busybox "$root/usr/bin/$applet"; done
}

# JIT compilation needs LLVM, which is larger than all the rest.
rm -rf /usr/lib/postgresql/*/lib/bitcode /usr/lib/postgresql/*/lib/llvmjit* /usr/lib/python3*/config-*
gather postgres /usr/lib/postgresql /usr/share/postgresql /usr/share/zoneinfo/UTC /usr/share/zoneinfo/Etc
ln -s /usr/lib/postgresql/*/bin/* /images/postgres/usr/bin
install -d -o postgres -g postgres -m 700 /images/postgres/var/lib/postgresql/data /images/postgres/var/run/postgresql
gather python /usr/bin/python* /usr/bin/pip /usr/lib/python3* /etc/python3*
rm -f /images/python/usr/lib/python3*/EXTERNALLY-MANAGED
