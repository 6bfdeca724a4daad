#!/usr/bin/env bash
# Prints the path of a Node that is new enough for E2B's SDKs, and installs Node 22 if there is none.
set -euo pipefail

folder=${XDG_CACHE_HOME:-$HOME/.cache}/mitos-test/node-22
new_enough='const [major, minor] = process.versions.node.split("."); process.exit(major * 100 + +minor >= 2219 ? 0 : 1)'

for node in node "$folder/bin/node"; do
  if "$node" -e "$new_enough" 2>/dev/null; then
    command -v "$node"
    exit
  fi
done
if ! command -v micromamba >/dev/null; then
  echo "E2B's SDKs need Node 22.19 or later. Put such a Node on the PATH, or install micromamba, which gets it from conda-forge." >&2
  exit 1
fi
echo "About to install Node 22 from conda-forge, into $folder" >&2
micromamba create -q -y -p "$folder" --override-channels -c conda-forge 'nodejs>=22.19,<23' >&2
echo "$folder/bin/node"
