import { expect, test } from "vitest";
import { mountOf, storageOf } from "../../src/compare/machine.ts";

const MOUNTS = `22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw
30 22 0:40 / /mnt/my\\040disk rw - xfs /dev/sdb rw
31 22 0:41 / /mnt/my\\040disk rw master:2 shared:3 - btrfs /dev/sdc rw
`;

test("a path is on the last mount at the longest of its folders", () => {
  expect(mountOf("/mnt/my disk/t.img", MOUNTS)).toMatchObject({ type: "btrfs", source: "/dev/sdc" });
  expect(mountOf("/mnt/my disks", MOUNTS)).toMatchObject({ type: "ext4", source: "/dev/sda1" });
  expect([storageOf("/proc/missing/t.img"), storageOf("ram:1M")]).toEqual(["proc", undefined]);
});
