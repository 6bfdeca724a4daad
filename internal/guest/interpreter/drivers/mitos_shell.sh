# shellcheck shell=sh
# The shell that runs cells sources this file first. Each request is a line that sets _mitos_mark and _mitos_code, and calls
# _mitos_keep and _mitos_lend.
#
# Cells share this shell, and may change anything in it. So this file runs only builtins, and runs them through `command`,
# which skips functions of the same name. A cell's options are off while these functions run.
# shellcheck disable=SC2016,SC2034,SC2154,SC2317,SC3013,SC3028,SC3047,SC3049

exec < /dev/null
_mitos_newline='
'
# For each cell, _mitos_state goes from idle through starting, running and stopping.
_mitos_state=idle
_mitos_status=0
_mitos_options=

# _mitos_keep sets a variable of the sandbox's environment, unless an earlier cell sent the same value.
_mitos_keep() {
  command eval "command test \"\${_mitos_kept_$1+=}\${_mitos_kept_$1-}\" = \"=\$2\"" && command return
  command eval "_mitos_kept_$1=\$2"
  command export "$1=$2"
}

# _mitos_lend sets a variable for one cell, and adds to _mitos_undo the command that restores it.
_mitos_lend() {
  if command eval "command test -n \"\${$1+set}\""; then
    command eval "_mitos_was_$1=\$$1"
    _mitos_undo="$_mitos_undo command export \"$1=\$_mitos_was_$1\";"
  else
    _mitos_undo="$_mitos_undo command unset $1;"
  fi
  command export "$1=$2"
}

# _mitos_frame writes the frame $2 to the parent's descriptor $1.
_mitos_frame() { command printf '\000%s%s\n' "$_mitos_mark" "$2" > "/proc/$PPID/fd/$1"; }

_mitos_reseed() {
  IFS='' command read -r _mitos_id < /etc/machine-id
  if command test "$_mitos_id" != "${_mitos_last_id-}" && command test -n "${RANDOM-}"; then
    command eval 'RANDOM=$((0x${_mitos_id%????????????????????????}))'
  fi
  _mitos_last_id=$_mitos_id
}

# _mitos_begin waits for a request, and marks the beginning of its cell.
_mitos_begin() {
  command trap "{ _mitos_on_interrupt && $_mitos_abandon; } > /dev/null 2>&1" INT
  while command :; do
    if ! IFS='' command read -r _mitos_line < "/proc/$PPID/fd/3"; then
      # Either a signal interrupted the read, or the parent has been killed.
      command test -e "/proc/$PPID/fd/3" || command exit 1
      command continue
    fi
    case $_mitos_line in _mitos_mark=*' #'????????????) command break ;; esac
  done
  _mitos_undo=
  _mitos_interrupted=
  command eval "$_mitos_line"
  _mitos_reseed
  command test -z "${BASH_VERSION-}" || command eval '_mitos_depth=$((${#BASH_SOURCE[@]} - 1))'
  _mitos_state=starting
  _mitos_frame 5 B
  _mitos_frame 4 B
}

# _mitos_enter restores the options and the status that the previous cell left.
_mitos_enter() {
  case $_mitos_options in
    *[vx]*)
      # Tracing starts inside the eval, so that the eval itself is not traced.
      _mitos_code="\\command set -$_mitos_options$_mitos_newline$_mitos_code"
      _mitos_state=running
      ;;
    *)
      _mitos_state=running
      command test -z "$_mitos_options" || command set "-$_mitos_options"
      ;;
  esac
  command return "$_mitos_status"
}

# _mitos_leave records the status $1 and the options $2 with which a cell ended, and turns those options off.
_mitos_leave() {
  \unset -f command
  command set +aeuvx
  case $_mitos_state in
    starting) ;;
    running)
      _mitos_options=
      for _mitos_option in a e u v x; do
        case $2 in *"$_mitos_option"*) _mitos_options=$_mitos_options$_mitos_option ;; esac
      done
      ;;
    *) command return 0 ;;
  esac
  _mitos_state=stopping
  _mitos_status=$1
}

# _mitos_end marks the end of the cell, if a cell has begun.
_mitos_end() {
  command test "$_mitos_state" = stopping || command return 0
  _mitos_state=idle
  if _mitos_is_filtered 1 || _mitos_is_filtered 2; then _mitos_await_filters 2> /dev/null; fi
  if command test -n "$_mitos_interrupted"; then
    _mitos_frame 4 '.{"error": {"name": "KeyboardInterrupt"}}'
  elif command test "$_mitos_status" != 0; then
    _mitos_frame 4 '.{"error": {"name": "ExitStatus", "value": "'"$_mitos_status"'"}}'
  fi
  command eval "$_mitos_undo" 2> /dev/null
  _mitos_frame 5 E
  _mitos_frame 4 E
}

# _mitos_await_filters lets the cell's output pass through any filter that the shell writes to, as after `exec > >(tee log)`.
# It waits until the shell's descendants are asleep, for at most three seconds.
_mitos_await_filters() {
  IFS=: command read -r _mitos_rest _mitos_rest _mitos_cgroup < /proc/self/cgroup
  IFS=. command read -r _mitos_since _mitos_rest < /proc/uptime
  _mitos_now=$_mitos_since
  # One filter may wake another that was already examined, so one quiet round is not enough.
  _mitos_quiet=0
  while command test "$_mitos_quiet" -lt 3 && command test "$((_mitos_now - _mitos_since))" -lt 3; do
    _mitos_quiet=$((_mitos_quiet + 1))
    while IFS='' command read -r _mitos_thread; do
      command test "$_mitos_thread" != "$_mitos_pid" || command continue
      IFS='' command read -r _mitos_stat < "/proc/$_mitos_thread/stat"
      case ${_mitos_stat##*') '} in [RD]*) _mitos_quiet=0 ;; esac
    done < "/sys/fs/cgroup$_mitos_cgroup/cgroup.threads"
    IFS=. command read -r _mitos_now _mitos_rest < /proc/uptime
  done
}

_mitos_is_filtered() {
  command test -p "/proc/self/fd/$1" &&
    ! command test "/proc/self/fd/$1" -ef "/proc/$PPID/fd/4" && ! command test "/proc/self/fd/$1" -ef "/proc/$PPID/fd/5"
}

# _mitos_on_interrupt and _mitos_on_error succeed if their trap must abandon the cell.
_mitos_on_interrupt() {
  command test "$_mitos_state" = running || command return 1
  _mitos_interrupted=yes
  _mitos_stop 130
}

# _mitos_on_error makes `set -e` end the cell instead of the shell. $1 is the failed command's status.
_mitos_on_error() {
  case $_mitos_state:$-:${BASH_VERSION:+bash} in
    running:*e*:*) ;;
    stopping:*:) command return 0 ;; # busybox leaves one function at a time, and then runs the trap in the caller
    *) command return 1 ;;
  esac
  command test /proc/self -ef "/proc/$_mitos_pid" || command return 1 # the cell's own subshells must exit as usual
  _mitos_stop "$1"
}

# _mitos_on_exit succeeds if a failure with the status $1 is ending the shell, where no ERR trap could prevent that.
# Under `set -e`, that is any failure in dash, and a syntax or expansion error in bash.
# In a subshell of bash that has taken over, such errors are fatal without `set -e` too.
_mitos_on_exit() {
  command test "$_mitos_state" = running && command test "$1" != 0 || command return 1
  case $- in *e*) ;; *) command test "${BASHPID:-$$}" != "$$" || command return 1 ;; esac
  _mitos_leave "$1" "$-"
}

# _mitos_take_charge makes this process the shell that runs cells.
_mitos_take_charge() {
  IFS=' ' command read -r _mitos_pid _mitos_rest < /proc/self/stat
  command trap '{ _mitos_on_error "$?"; } > /dev/null 2>&1 && \command return 1' ERR 2> /dev/null && command set -E
  # A shell cannot call off its exit, so a subshell takes over. It inherits everything except the jobs and the traps.
  # The outer loop is for a cell that runs `break`.
  command trap '{ _mitos_on_exit "$?"; } > /dev/null 2>&1 && {
    (_mitos_take_charge; while \command :; do while \command :; do \command eval "$_mitos_step"; done; done)
    \command exit "$?"
  }' EXIT
}

# _mitos_stop, followed by $_mitos_abandon in the trap itself, leaves a cell from any depth of functions.
if [ -n "${BASH_VERSION-}" ]; then
  # bash returns one level at a time, from a trap that runs before each command, until it is back in the step.
  _mitos_abandon='\command return 1'
  _mitos_stop() {
    _mitos_leave "$1" "$-"
    command trap 'if ((${#BASH_SOURCE[@]} <= _mitos_depth)); then \command trap - DEBUG
      elif [[ ${FUNCNAME-} != _mitos_* ]]; then \command return 1; fi' DEBUG
  }
else
  # The other shells unwind at an expansion error, as far as the `command eval` that runs the cell.
  _mitos_abandon='\command : "${_mitos_never_set?}"'
  _mitos_stop() { _mitos_leave "$1" "$-"; }
fi

if [ -n "${BASH_VERSION-}" ]; then
  # With job control, a cell's commands would leave the process group that interrupts are sent to.
  set +m
  # Scripts compare $0 with $BASH_SOURCE to learn whether they should run.
  BASH_ARGV0=$_mitos_cell
  # An interactive bash does not read this file by itself.
  # shellcheck disable=SC1090
  [ -z "${BASH_ENV-}" ] || . "$BASH_ENV"
fi
_mitos_take_charge
