import { createHash } from "node:crypto";
import type { Disk } from "@guestio/disk";
import { bytes, field, struct, u16be, u64be, utf8 } from "@guestio/layout";
import { MAGIC, readBytes } from "./detect.ts";
import { JsonNode } from "./json-node.ts";
import { type Argon2, corrupt, isKnownHash, type Keyslot, type Pbkdf2, unsupported, type Volume } from "./volume.ts";

const COPY_MAGIC = "SKUL\xba\xbe";
/** From 16 KiB to 4 MiB. The header's copy follows it, so these are also the places where that can be. */
const HEADER_SIZES = Array.from({ length: 9 }, (_, index) => 2 ** (14 + index));
const MAX_KEYSLOTS = 32;
const Priority = { ignored: 0, normal: 1 };

/** JSON follows it. */
const binaryLayout = struct(
  "LUKS2 header",
  {
    magic: bytes(6),
    version: u16be,
    size: u64be,
    sequence: u64be,
    checksumHash: field(utf8(32), { offset: 72 }),
    offset: field(u64be, { offset: 256 }),
    checksum: field(bytes(64), { offset: 448 }),
  },
  { size: 4096 },
);

interface HeaderCopy {
  readonly size: number;
  readonly sequence: bigint;
  readonly json: string;
}

async function readCopy(disk: Disk, offset: number): Promise<HeaderCopy | undefined> {
  const fields = binaryLayout.decode(await readBytes(disk, offset, binaryLayout.size));
  const size = Number(fields.size);
  const isHeader = String.fromCharCode(...fields.magic) === (offset === 0 ? MAGIC : COPY_MAGIC) && fields.version === 2;
  const isInPlace =
    fields.offset === BigInt(offset) && HEADER_SIZES.includes(size) && (offset === 0 || offset === size);
  if (!isHeader || !isInPlace || !isKnownHash(fields.checksumHash)) return undefined;
  const header = await readBytes(disk, offset, size);
  binaryLayout.view(header).checksum = new Uint8Array(64);
  const checksum = createHash(fields.checksumHash).update(header).digest();
  if (!checksum.equals(fields.checksum.subarray(0, checksum.length))) return undefined;
  const [json = ""] = header.toString("utf8", binaryLayout.size).split("\0", 1);
  return { size, sequence: fields.sequence, json };
}

/** The newer of the intact copies. */
async function readCurrentCopy(disk: Disk): Promise<HeaderCopy | undefined> {
  const first = await readCopy(disk, 0);
  for (const offset of first ? [first.size] : HEADER_SIZES) {
    const second = await readCopy(disk, offset);
    if (second && (!first || second.sequence > first.sequence)) return second;
  }
  return first;
}

function parse(disk: Disk, json: string): JsonNode {
  try {
    return new JsonNode(disk, JSON.parse(json), "header");
  } catch {
    throw corrupt(disk, "its JSON is malformed");
  }
}

/** Gives undefined if neither copy of the header is intact. */
export async function readLuks2(disk: Disk): Promise<Volume | undefined> {
  const copy = await readCurrentCopy(disk);
  if (!copy) return undefined;
  const root = parse(disk, copy.json);
  const [requirement] = root.at("config").at("requirements").at("mandatory").texts();
  if (requirement !== undefined) throw unsupported(disk, `the LUKS requirement ${JSON.stringify(requirement)}`);
  const [first, ...others] = root.at("segments").entries();
  if (!first || others.length > 0) throw unsupported(disk, "a LUKS volume without exactly one segment");
  const [segmentId, segment] = first;
  const type = segment.at("type").text();
  if (type !== "crypt") throw unsupported(disk, `a LUKS segment of the type ${JSON.stringify(type)}`);
  if (segment.at("integrity").exists) throw unsupported(disk, "a LUKS volume with integrity protection");
  const dataOffset = segment.at("offset").number();
  if (dataOffset === 0) throw unsupported(disk, "a LUKS header that is detached from its data");
  if (dataOffset < 2 * copy.size) throw corrupt(disk, "the data lies on the header");
  return {
    cipher: segment.at("encryption").text(),
    dataOffset,
    dataSize: segment.at("size").text() === "dynamic" ? undefined : segment.at("size").number(),
    sectorSize: segment.at("sector_size").number(),
    ivOffset: segment.at("iv_tweak").number(),
    keyslots: keyslotsOf(disk, root, segmentId),
  };
}

/** Those that hold the segment's key. An unbound keyslot holds some other. */
function keyslotsOf(disk: Disk, root: JsonNode, segmentId: string): Keyslot[] {
  const [, digest] =
    root
      .at("digests")
      .entries()
      .find(([, node]) => node.at("segments").texts().includes(segmentId)) ?? [];
  if (digest?.at("type").text() !== "pbkdf2") throw corrupt(disk, "the data's key has no PBKDF2 digest");
  // A short digest would take a wrong key for the right one.
  const check = { ...pbkdf2Of(digest), bytes: digest.at("digest").base64(20, 64) };
  const ids = digest.at("keyslots").entries();
  if (ids.length > MAX_KEYSLOTS) throw corrupt(disk, `it has ${ids.length} keyslots, above ${MAX_KEYSLOTS}`);
  return ids
    .map(([, id]) => {
      const number = id.number(0, MAX_KEYSLOTS - 1);
      const slot = root.at("keyslots").at(String(number));
      return { number, slot, priority: slot.at("priority").exists ? slot.at("priority").number() : Priority.normal };
    })
    .filter(({ slot, priority }) => priority !== Priority.ignored && slot.at("type").text() === "luks2")
    .sort((one, other) => other.priority - one.priority)
    .map(({ number, slot }) => ({
      number,
      derivation: derivationOf(disk, slot.at("kdf")),
      offset: slot.at("area").at("offset").number(),
      cipher: slot.at("area").at("encryption").text(),
      slotKeyLength: slot.at("area").at("key_size").number(),
      stripes: slot.at("af").at("stripes").number(),
      stripeHash: slot.at("af").at("hash").text(),
      volumeKeyLength: slot.at("key_size").number(),
      digest: check,
    }));
}

const pbkdf2Of = (node: JsonNode): Pbkdf2 => ({
  type: "pbkdf2",
  hash: node.at("hash").text(),
  iterations: node.at("iterations").number(),
  salt: node.at("salt").base64(8, 64),
});

function derivationOf(disk: Disk, kdf: JsonNode): Pbkdf2 | Argon2 {
  const type = kdf.at("type").text();
  if (type === "pbkdf2") return pbkdf2Of(kdf);
  if (type !== "argon2i" && type !== "argon2id") throw unsupported(disk, `the key derivation ${JSON.stringify(type)}`);
  const lanes = kdf.at("cpus").number(1, 64);
  const memory = 1024 * kdf.at("memory").number(8 * lanes, 2 ** 32 - 1);
  return { type, passes: kdf.at("time").number(1, 2 ** 32 - 1), memory, lanes, salt: kdf.at("salt").base64(8, 64) };
}
