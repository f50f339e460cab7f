import type { Disk } from "@guestio/disk";
import { crypt, luks, slice } from "@guestio/layers";
import { expectBytes, mostly, noise, plain, upTo, violation } from "@guestio/testing";
import fc from "fast-check";
import { awkwardNumber, kind } from "../values.ts";
import { cutShort, damage, damagesOf, sectorsCut } from "./damage.ts";
import { attempt, fileOf } from "./exercise.ts";
import { DATA_OFFSET, LUKS1_FIELDS, luks1Start, luks2Json, luks2Start, PASSPHRASE, VOLUME_KEY } from "./luks-volume.ts";

const CONTENTS = noise(3, 8192);
/** A few thousand hashes, so that a header which gets past the limits shows as a case that does not end. */
const LIMITS = { maxWork: 0.002, maxMemory: 2 ** 20 };

const pathsIn = (node: unknown): string[][] =>
  typeof node === "object" && node !== null
    ? Object.entries(node).flatMap(([key, child]) => [[key], ...pathsIn(child).map((rest) => [key, ...rest])])
    : [];

const jsonValue = fc.oneof(
  awkwardNumber.map(Number),
  awkwardNumber.map(String),
  fc.constantFrom<unknown>(
    "",
    "",
    undefined,
    null,
    -1,
    0.5,
    true,
    [],
    {},
    ["1"],
    "AA==",
    "__proto__",
    "sha1",
    "argon2id",
  ),
);

const cases = plain({
  header: fc.oneof(
    plain({ kind: kind("LUKS1"), damages: damagesOf(LUKS1_FIELDS) }),
    plain({
      kind: kind("LUKS2"),
      damages: upTo(3, plain({ path: fc.constantFrom(...pathsIn(luks2Json())), value: jsonValue })),
      jsonLength: mostly(fc.constant(undefined), fc.nat(900)),
    }),
  ),
  sectorsCut,
});

function replace(node: unknown, [key = "", ...rest]: readonly string[], value: unknown): void {
  if (typeof node !== "object" || node === null) return;
  if (rest.length > 0) replace(Reflect.get(node, key), rest, value);
  else Reflect.set(node, key, structuredClone(value));
}

async function volumeOf(start: Uint8Array): Promise<Disk> {
  const file = await fileOf(Buffer.concat([start], DATA_OFFSET + CONTENTS.length));
  const data = crypt(slice(file, { start: DATA_OFFSET, keepOpen: true }), { key: VOLUME_KEY });
  await data.write(0, CONTENTS).finally(() => data.close());
  return file;
}

async function expectContents(disk: Disk, expected: Uint8Array): Promise<void> {
  const bytes = new Uint8Array(disk.size);
  await disk.read(0, bytes);
  expectBytes("the volume's data", bytes, expected);
}

export default fc.asyncProperty(cases, async ({ header, sectorsCut }) => {
  let file: Disk;
  if (header.kind === "LUKS1") {
    file = await volumeOf(await luks1Start());
    for (const { field, change } of header.damages) {
      const [offset, width] = LUKS1_FIELDS[field];
      await damage(file, { offset, width }, change, [0n, 1n, 2n, 64n, 65n, 72n]);
    }
  } else {
    const json = luks2Json();
    for (const { path, value } of header.damages) replace(json, path, value);
    file = await volumeOf(await luks2Start(JSON.stringify(json).slice(0, header.jsonLength)));
  }
  await cutShort(file, sectorsCut);
  const open = (passphrase: string) => luks(file, { passphrase, keepOpen: true, ...LIMITS });
  if (await attempt("a wrong passphrase", open("wrong"))) throw violation("a wrong passphrase opened the volume");

  const isIntact =
    header.damages.length === 0 && sectorsCut === 0 && !("jsonLength" in header && header.jsonLength !== undefined);
  const disk = isIntact ? await open(PASSPHRASE) : (await attempt("opening it", open(PASSPHRASE)))?.result;
  if (!disk) return;
  if (isIntact) await expectContents(disk, CONTENTS);
  // Whatever the header says, writing all the data must leave the volume able to open.
  const written = noise(4, disk.size);
  await disk.write(0, written).finally(() => disk.close());
  const again = await open(PASSPHRASE);
  await expectContents(again, written).finally(() => again.close());
});
