import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { createDisk } from "../../source/src/index.ts";
import { describeImage } from "../src/index.ts";

const size = 2 ** 20;

test.for([
  ["a.qcow2", {}, "qcow2", false],
  ["A.QCOW2", {}, "qcow2", false],
  ["a.vhd", {}, "vhd", false],
  ["a.img", {}, "raw", false],
  ["qcow2", {}, "raw", false],
  ["cloud.img", { format: "qcow2" }, "qcow2", true],
  ["azure.img", { format: "vhd", vhdType: "fixed" }, "vhd", true],
  ["plain.qcow2", { format: "raw" }, "raw", true],
  ["other.vhd", { format: "qcow2" }, "qcow2", true],
  ["flat.vmdk", { format: "raw" }, "raw", true],
])("%s, made with %o, is described as %s", async ([name, options, format, needsFormatOption]) => {
  const path = join(scratchFolder(), name);
  await (await createDisk(path, size, options)).close();
  expect(await describeImage(path)).toMatchObject({ format, size, needsFormatOption });
});
