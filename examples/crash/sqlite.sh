#!/bin/sh
# Cuts the power under SQLite on ext4 on a loop device. It needs root and sqlite3, and makes ext4.img where it runs.
#
#     examples/crash/sqlite.sh barrier=1                        every state passes
#     examples/crash/sqlite.sh barrier=0 --report crash.html    a committed row is lost
#
# The first argument is the workload's mount options. The others go to `guestio crash run`.
set -eu
EXAMPLE=$(dirname "$0") MOUNT_OPTIONS=${1:?give the mount options, such as barrier=0}
export EXAMPLE MOUNT_OPTIONS
shift

if [ ! -e ext4.img ]; then
  files=$(mktemp -d)
  trap 'rm -r "$files"' EXIT
  sqlite3 "$files/rows.db" "create table rows (id integer primary key, body text)"
  mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d "$files" ext4.img 32M >/dev/null
fi

# With SECTOR_SIZE=512 even barriers do not help: ext4's superblock then spans two sectors, and a tear spoils its checksum.
"$EXAMPLE/../../dist/guestio.js" crash run ext4.img --sector-size "${SECTOR_SIZE:-4096}" \
  --workload '"$EXAMPLE/workload.sh"' --check '"$EXAMPLE/check.sh"' "$@"
