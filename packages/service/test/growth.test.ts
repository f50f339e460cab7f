import { existsSync, truncateSync } from "node:fs";
import { expect, test } from "vitest";
import { hostFiles } from "../src/files/file-system.ts";
import { COPIES, Copy, LiveDisk, openImage } from "../src/index.ts";
import { MIB, site } from "./support.ts";

test("a backup fails if the disk's file grows between the making of its image and its instant", async () => {
  const { at } = await site("disk.img", MIB);
  const [source, file] = [at("disk.img"), at("backup.img")];
  const files = {
    ...hostFiles,
    create(path, like) {
      if (path.includes("/scratch.")) {
        truncateSync(source, 2 * MIB);
        live.disk.refreshSize();
      }
      return hostFiles.create(path, like);
    },
  };
  const open = async () => (await openImage(files, source, "raw", {}))[0].disk;
  const live = await LiveDisk.open({ files, settings: { source }, open });
  const backup = await COPIES.backup();
  const subject = { id: 1, disk: "vm", kind: "backup", file };
  const copy = new Copy(
    subject,
    () => 0,
    (copy) => backup(live, { file }, copy),
  );
  await copy.ended;
  await live.disk.close();
  expect(copy.status().error?.message).toContain("it grew as the copy began");
  expect(existsSync(file)).toBe(false);
});
