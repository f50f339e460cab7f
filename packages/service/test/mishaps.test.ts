import { existsSync, truncateSync } from "node:fs";
import { expect, test } from "vitest";
import { hostFiles } from "../src/files/file-system.ts";
import { COPIES, Copy, LiveDisk, openImage } from "../src/index.ts";
import { MIB, site } from "./support.ts";

function start(files, source) {
  const format = source.endsWith(".qcow2") ? "qcow2" : "raw";
  const open = async (place) => (await openImage(files, place.source, format, {}))[0].disk;
  return LiveDisk.open({ files, settings: { source }, open });
}

async function copyOf(live, kind, file) {
  const work = await COPIES[kind]();
  const copy = new Copy(
    { id: 1, disk: "vm", kind, file },
    () => 0,
    (copy) => work(live, { file }, copy),
  );
  await copy.ended;
  return copy.status();
}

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
  const live = await start(files, source);
  const { error } = await copyOf(live, "backup", file);
  await live.disk.close();
  expect(error?.message).toContain("size has just changed");
  expect(existsSync(file)).toBe(false);
});

test("a snapshot first finishes a move whose draft could not be removed", async () => {
  const { at } = await site("disk.qcow2", MIB);
  let isFailing = true;
  const files = {
    ...hostFiles,
    remove: (path) => (isFailing ? Promise.reject(new Error("it fails")) : hostFiles.remove(path)),
  };
  const live = await start(files, at("disk.qcow2"));
  expect(await copyOf(live, "move", at("moved.qcow2"))).toMatchObject({ state: "done" });
  isFailing = false;
  expect(await copyOf(live, "snapshot", at("next.qcow2"))).toMatchObject({ state: "done" });
  const [written, found] = [Buffer.alloc(512, "latest"), Buffer.alloc(512)];
  await live.disk.write(0, written);
  await live.disk.close();

  await using restarted = (await start(files, at("disk.qcow2"))).disk;
  await restarted.read(0, found);
  expect(found.equals(written)).toBe(true);
});
