# shellcheck shell=sh
# Starts the shell that runs cells for mitos, inside the guest.
#
# This process only holds the descriptors of the requests and the frames, which that shell reaches through /proc.
# So a cell may use every descriptor.

if [ -n "${BASH_VERSION-}" ]; then
  # Only an interactive bash survives errors such as an unset variable under `set -u`.
  # shellcheck disable=SC3028
  set -- "$BASH" --norc --noediting +o history +H -i /proc/self/fd/0
  untrapped=
else
  set -- sh -c '. /proc/self/fd/0' sh
  # This keeps the ERR trap from running outside the cell. In bash it would turn off `set -e` inside the cell too.
  untrapped='&& \command :'
fi

# A step runs one cell. First it ends the previous cell, in case bash abandoned that cell's step.
cell=${0%/*}/cell
# shellcheck disable=SC2016
end='{ _mitos_leave "$?" "$-"; } > /dev/null 2>&1; _mitos_end'
step="$end; _mitos_begin > /dev/null 2>&1; \\command . $cell $untrapped; $end"

# write_script writes an endless script of steps, and blocks while the pipe is full.
# A loop would not do, because some errors make bash abandon the whole command that it is running.
write_script() {
  trap '' INT
  printf '%s\n' "_mitos_step='$step' _mitos_cell=$cell; . ${0%/*}/mitos_shell.sh"
  while printf '%s\n' "$step"; do :; done
}

trap : INT
write_script 2> /dev/null | (exec "$@" 3<&- 4>&- 5>&-)
