# shellcheck shell=sh
# Runs cells for mitos, inside the guest. Each request is a line that sets _mitos_mark and _mitos_code, and calls the functions below.
# shellcheck disable=SC2034,SC2154,SC2317,SC3028

_mitos_newline='
'

# _mitos_keep sets a variable of the sandbox's environment, unless an earlier cell sent the same value.
_mitos_keep() {
  eval "[ \"\${_mitos_kept_$1+=}\${_mitos_kept_$1-}\" = \"=\$2\" ] || { _mitos_kept_$1=\$2; export $1=\"\$2\"; }"
}

# _mitos_lend sets a variable for one cell, and adds to _mitos_undo the command that restores it.
_mitos_lend() {
  if eval "[ -n \"\${$1+set}\" ]"; then
    eval "_mitos_was_$1=\$$1"
    _mitos_undo="$_mitos_undo $1=\$_mitos_was_$1;"
  else
    _mitos_undo="$_mitos_undo unset $1;"
  fi
  export "$1=$2"
}

_mitos_frame() { printf '\000%s%s\n' "$_mitos_mark" "$1"; }

_mitos_reseed() {
  read -r _mitos_id < /etc/machine-id
  [ "$_mitos_id" = "${_mitos_last_id-}" ] || [ -z "${RANDOM-}" ] || RANDOM=$((0x${_mitos_id%????????????????????????}))
  _mitos_last_id=$_mitos_id
}

# _mitos_run runs the cell, and leaves its exit status in _mitos_status. SIGINT makes the function return.
_mitos_run() {
  _mitos_status=interrupted
  trap 'trap : INT; return 0' INT
  command eval "$_mitos_code" 3<&-
  _mitos_status=$?
  trap : INT
}

trap : INT
while :; do
  # The agent never closes the input, so only a signal makes this read fail.
  IFS= read -r _mitos_line <&3 || continue
  case $_mitos_line in
    _mitos_mark=*' #'????????????) ;;
    *) continue ;;
  esac
  _mitos_undo=
  eval "$_mitos_line"
  _mitos_reseed
  _mitos_frame B >&5
  _mitos_frame B >&4
  _mitos_run
  case $_mitos_status in
    0) ;;
    interrupted) _mitos_frame '.{"error": {"name": "KeyboardInterrupt"}}' >&4 ;;
    *) _mitos_frame '.{"error": {"name": "ExitStatus", "value": "'"$_mitos_status"'"}}' >&4 ;;
  esac
  eval "$_mitos_undo"
  _mitos_frame E >&5
  _mitos_frame E >&4
done
