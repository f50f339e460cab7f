#!/bin/sh
# Commits rows one by one. Each line that it prints is a promise that the checker holds it to.
set -eu
mount=$DISK.mount
mkdir -p "$mount"
mount -o "loop,$MOUNT_OPTIONS" "$DISK" "$mount"
for row in $(seq "${ROWS:-20}"); do
  # Below "extra", SQLite does not wait until its journal's removal is durable, and a crash can undo the last commit.
  sqlite3 "$mount/rows.db" "pragma synchronous = extra; insert into rows values ($row, hex(randomblob(700)))"
  echo "row $row committed"
done
umount "$mount"
