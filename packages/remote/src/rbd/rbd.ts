import { randomUUID } from "node:crypto";
import { Disk, DiskError, toDiskError } from "@guestio/disk";
import { codeOf, invalidArgument, messageOf } from "@guestio/errors";
import { RbdBackend } from "./backend.ts";
import { EXCLUSIVE_LOCK_FEATURE, isRefusal, RbdClient } from "./client.ts";
import type { DiskHealth } from "./health.ts";
import { removeRecord, takeLock } from "./lock.ts";
import { imageSpecOf, type RbdName, titleOf } from "./name.ts";

const MAX_SNAPSHOT_BYTES = 255;

/** An image in a Ceph cluster. */
export interface RbdDisk extends Disk {
  readonly health: DiskHealth;
  /** Has Ceph make a snapshot, which holds the writes that completed before the call. Flush the layers above first. */
  createSnapshot(name: string): Promise<void>;
}

export interface RbdOptions {
  readonly readOnly?: boolean | undefined;
  /** Write without holding the lock. */
  readonly shared?: boolean | undefined;
}

class ImageDisk extends Disk implements RbdDisk {
  readonly #client: RbdClient;
  readonly #backend: RbdBackend;

  constructor(client: RbdClient, backend: RbdBackend) {
    super(backend);
    this.#client = client;
    this.#backend = backend;
  }

  get health(): DiskHealth {
    return this.#backend.monitor.health;
  }

  async createSnapshot(name: string): Promise<void> {
    const subject = `${this.name}: cannot make the snapshot ${JSON.stringify(name)}`;
    if (typeof name !== "string" || !/^[^/@\p{Cc}]+$/u.test(name) || Buffer.byteLength(name) > MAX_SNAPSHOT_BYTES) {
      throw invalidArgument(`${subject}: a name has 1 to ${MAX_SNAPSHOT_BYTES} bytes, and no / or @`);
    }
    if (this.#backend.isClosed) throw new DiskError("DISK_CLOSED", `${subject}: the disk is closed`);
    if (this.readOnly) throw new DiskError("DISK_READ_ONLY", `${subject}: the disk is read-only`);
    await this.#backend
      .whileWatched(() => this.#client.call("createSnapshot", name))
      .catch((error) => {
        throw codeOf(error) === "EEXIST" ? invalidArgument(`${subject}: it exists`) : toDiskError(error, subject);
      });
  }
}

async function openOn(client: RbdClient, options: RbdOptions, image = client.name.image): Promise<RbdDisk> {
  const { snapshot } = client.name;
  const readOnly = Boolean(options.readOnly) || snapshot !== "";
  const hasLock = !readOnly && !options.shared;
  await client.openImage(readOnly, image);
  if (!readOnly) await client.checkSettings();
  if (hasLock) await takeLock(client);
  // Only a snapshot never changes. Its id is not used again, whereas its name may be.
  const origin = { url: client.title, version: snapshot === "" ? undefined : await client.call("identify", snapshot) };
  const { size: length } = await client.layout();
  return new ImageDisk(client, new RbdBackend(client, { length, readOnly, hasLock, origin }));
}

/** A snapshot is always read-only. */
export const openRbd = (name: RbdName, options: RbdOptions): Promise<RbdDisk> =>
  RbdClient.start(name, (client) => openOn(client, options));

const alreadyThere = (client: RbdClient, hint = "") => client.failure(`it exists${hint}`);

async function createOn(client: RbdClient, image: string, size: number): Promise<void> {
  await client.call("createImage", image, size, EXCLUSIVE_LOCK_FEATURE).catch((error) => {
    if (codeOf(error) === "EEXIST") throw alreadyThere(client);
    if (codeOf(error) === "ENOENT") throw client.failure("there is no such namespace", error);
    throw client.failure(`cannot create it: ${isRefusal(error) ? "this user may not" : messageOf(error)}`, error);
  });
}

function checkNew(name: RbdName, size: number): void {
  if (name.snapshot !== "") throw invalidArgument(`${titleOf(name)}: only an image can be made, not a snapshot`);
  if (Number.isSafeInteger(size) && size >= 0 && size % 512 === 0) return;
  throw invalidArgument(`${titleOf(name)}: the size must be a whole number of 512-byte sectors, not ${size} bytes`);
}

/** Makes an empty image with the cluster's default features, and opens it. It never replaces one. */
export async function createRbd(name: RbdName, size: number): Promise<RbdDisk> {
  checkNew(name, size);
  return RbdClient.start(name, async (client) => {
    await createOn(client, name.image, size);
    return openOn(client, {}).catch(async (error) => {
      await client.call("closeImage").catch(() => {});
      await client.call("removeImage", name.image).catch(() => {});
      throw error;
    });
  });
}

/** If there is an image of the client's name, this locks it, so that it cannot come into use before it is replaced. */
async function claimOld(client: RbdClient, force: boolean | undefined): Promise<boolean> {
  try {
    await client.openImage(!force);
  } catch (error) {
    if (error instanceof DiskError && codeOf(error.cause) === "ENOENT") return false;
    throw error;
  }
  if (!force) throw alreadyThere(client, "; image convert --force would replace it, and -n would write into it");
  if ((await client.call("countSnapshots")) !== "0") throw client.failure("cannot replace it: it has snapshots");
  if ((await client.layout()).hasExclusiveLock) await takeLock(client);
  if ((await client.list("listWatchers")).length > 1) {
    await removeRecord(client);
    throw new DiskError("DISK_LOCKED", `${client.title}: cannot replace it: another client has it open`);
  }
  return true;
}

/** Has `fill` write a new image, which has another name until it is complete. After a failure, nothing is left of it. */
export async function writeNewRbd<Result>(
  name: RbdName,
  size: number,
  { force, signal }: { readonly force?: boolean | undefined; readonly signal?: AbortSignal | undefined },
  fill: (draft: Disk) => Promise<Result>,
): Promise<Result> {
  checkNew(name, size);
  const partial = `${name.image.slice(0, 48)}.${randomUUID().slice(0, 8)}.partial`;
  const { client, replaces } = await RbdClient.start(name, async (client) => {
    const replaces = await claimOld(client, force);
    await createOn(client, partial, size);
    return { client, replaces };
  });
  let isOnlyCopy = false;
  try {
    await using draft = await RbdClient.start(name, (writer) => openOn(writer, {}, partial));
    const result = await fill(draft);
    await draft.close();
    signal?.throwIfAborted();
    await client.call("closeImage");
    if (replaces) {
      await client.call("removeImage", name.image).catch((error) => {
        throw client.failure(`cannot replace it: ${messageOf(error)}`, error);
      });
      isOnlyCopy = true;
    }
    await client.call("renameImage", partial, name.image).catch((error) => {
      const kept = isOnlyCopy ? `; the new image is ${imageSpecOf({ ...name, image: partial })}` : "";
      throw codeOf(error) === "EEXIST" ? alreadyThere(client, kept) : client.failure(messageOf(error) + kept, error);
    });
    return result;
  } catch (error) {
    if (!isOnlyCopy) await client.call("removeImage", partial).catch(() => {});
    throw error;
  } finally {
    await client.close();
  }
}
