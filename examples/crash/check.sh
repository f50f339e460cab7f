#!/bin/sh
# Passes if the file system mounts, the database is whole, and it has every row that was committed before the crash.
set -eu
committed=$(grep -c committed || true)
mount=$DISK.mount
mkdir -p "$mount"
mount -o loop "$DISK" "$mount"
trap 'umount "$mount"' EXIT

integrity=$(sqlite3 "$mount/rows.db" "pragma integrity_check")
[ "$integrity" = ok ] || { echo "$integrity"; exit 1; }
found=$(sqlite3 "$mount/rows.db" "select count(*) from rows where id <= $committed")
[ "$found" -eq "$committed" ] || { echo "rows committed: $committed, rows found: $found"; exit 1; }
