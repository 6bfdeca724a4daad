#!/usr/bin/env bash
# Installs the programs that the test cluster needs, if they are missing, and prints the folders to add to the PATH.
set -euo pipefail

version=1.34.3
tools=${XDG_CACHE_HOME:-$HOME/.cache}/mitos-test/kubernetes-$version
programs=(kube-apiserver kube-controller-manager kube-scheduler kubelet kubectl helm)

# found prints the folders of all the programs, as a PATH, or fails.
found() {
  local program path folders=()
  for program in "${programs[@]}"; do
    path=$(command -v "$program") || return 1
    folders+=("$(dirname "$path")")
  done
  printf '%s\n' "${folders[@]}" | uniq | paste -sd:
}

"$(dirname "$0")/install-deps.sh" etcd:etcd-server:etcd containerd:containerd:containerd runc:runc:runc ip:iproute2:iproute \
  /usr/lib/cni/bridge:containernetworking-plugins:containernetworking-plugins >&2

found && exit
mkdir -p "$(dirname "$tools")"
exec 9>"$tools.lock"
flock 9
PATH=$tools/bin:$PATH
found && exit

if ! command -v micromamba >/dev/null; then
  echo "The test cluster needs Kubernetes $version. Install micromamba, which gets it from conda-forge," >&2
  echo "or put all of these on the PATH: ${programs[*]}" >&2
  exit 1
fi
echo "About to install Kubernetes $version and Helm from conda-forge, into $tools" >&2
micromamba create -q -y -p "$tools" --override-channels -c conda-forge "kubernetes-server=$version" "kubernetes-client=$version" kubernetes-helm >&2
found
