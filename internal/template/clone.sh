#!/bin/sh
# Runs git for an ADD instruction, in a VM. clone.go sets the variables, and $1 says what to do.
set -eu

list() {
  git ls-remote -- "$URL" "$REF" "$REF^{}" >/refs
}

fetch() {
  git init -q --object-format="$OBJECT_FORMAT" /repository
  cd /repository
  git remote add -- origin "$URL"
  # Some servers offer no shallow fetch, and some refuse a fetch by a commit's ID.
  git fetch -q --no-tags --depth=1 -- origin "$REFSPEC" ||
    git fetch -q --no-tags -- origin "$REFSPEC" ||
    git fetch -q --tags origin
  git -c advice.detachedHead=false checkout -q --detach "$COMMIT"
  if [ "$SUBMODULES" = true ]; then
    git submodule -q update --init --recursive --depth=1 || git submodule -q update --init --recursive
  fi
  if [ "$COMMIT_TIMES" = true ]; then
    find . -exec touch -h -d "@$(git log -1 --format=%ct)" {} +
  fi
  if [ "$KEEP_GIT_DIR" = true ]; then
    # The URL may hold a password, which git has copied into these files.
    find .git -name config -type f -exec sed -i -E 's|(https?://)[^/@]*@|\1|' {} +
    find .git \( -name FETCH_HEAD -o -name logs -type d \) -prune -exec rm -rf {} +
  else
    find . -name .git -prune -exec rm -rf {} +
  fi
  case $(cd -P "./$FOLDER" 2>/dev/null && pwd)/ in
    /repository/*) mv "$(cd -P "./$FOLDER" && pwd)" /files ;;
    *) echo "The commit has no folder $FOLDER." && exit 1 ;;
  esac
}

"$1"
