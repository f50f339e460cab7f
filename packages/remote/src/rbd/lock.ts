// The exclusive lock. Ceph takes a lock's owner for alive until its watch on the image has been silent for 30 s. So each
// writer leaves a record in the image's metadata, by which the next one on its host can tell at once that it has died.
import { readFile, readlink } from "node:fs/promises";
import { DiskError } from "@guestio/disk";
import { codeOf } from "@guestio/errors";
import { isRefusal, type RbdClient } from "./client.ts";
import { imageSpecOf } from "./name.ts";

const RECORD_KEY = "guestio.writer";
const RECORD_VERSION = "1";
/** Twice the default of `osd_client_watch_timeout`. */
const TAKE_OVER_SECONDS = 60;

/** The same for processes in which a process id means the same. Without /proc there is none. */
async function processSpace(): Promise<string | undefined> {
  try {
    const boot = await readFile("/proc/sys/kernel/random/boot_id", "utf8");
    return `${boot.trim()}/${await readlink("/proc/self/ns/pid")}`;
  } catch {
    return undefined;
  }
}

async function hasEnded(pid: number): Promise<boolean> {
  if (!(Number.isInteger(pid) && pid > 0)) return false;
  try {
    process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === "ESRCH";
  }
  // It may be a zombie, whose parent has not asked after it yet.
  return /\) Z [^)]*$/.test(await readFile(`/proc/${pid}/stat`, "utf8").catch(() => ""));
}

async function stateOf(client: RbdClient, owner: string): Promise<"dead" | "ours" | "foreign"> {
  const record = await client.call("getMetadata", RECORD_KEY).catch((error) => {
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ERANGE") return "";
    throw error;
  });
  const [version, address, space, pid] = record.split(" ");
  // An address has a random part, so no later client has it again.
  if (version !== RECORD_VERSION || address !== owner) return "foreign";
  return space === (await processSpace()) && (await hasEnded(Number(pid))) ? "dead" : "ours";
}

const heldBy = (client: RbdClient, owner: string, afterword = "") =>
  new DiskError(
    "DISK_LOCKED",
    `${client.title}: ${owner ? `the client at ${owner}` : "another client"} has its lock${afterword}`,
  );

/** Gives the owner's address, or "" if the lock is free. */
const ownerOf = (client: RbdClient) =>
  client.call("getLockOwner").catch((error) => {
    if (codeOf(error) === "ENOENT") return "";
    if (codeOf(error) !== "EBUSY") throw error;
    throw heldBy(client, "", `, from "rbd lock add"`);
  });

async function clearAway(client: RbdClient, owner: string): Promise<void> {
  const state = await stateOf(client, owner);
  if (state === "dead") {
    // This puts the owner on the cluster's blocklist first. If another writer was quicker, the next step finds that.
    await client.call("breakLock", owner).catch((error) => {
      if (!["ENOENT", "EBUSY", "EAGAIN"].includes(codeOf(error) ?? "")) throw error;
    });
  } else if (state === "foreign" && (await client.list("listWatchers")).includes(owner)) {
    // QEMU and the kernel hand the lock to whoever asks, and their guest would lose its disk.
    throw heldBy(client, owner, "; if that has died, try again in 30 s");
  }
}

/** Takes the lock until the image is closed. librbd then refuses it to everyone who asks. */
export async function takeLock(client: RbdClient): Promise<void> {
  if (!(await client.layout()).hasExclusiveLock) {
    const remedy = `rbd feature enable ${imageSpecOf(client.name)} exclusive-lock`;
    throw client.failure(`nothing would keep a second writer out; run: ${remedy}`);
  }
  const owner = await ownerOf(client);
  try {
    if (owner !== "") await clearAway(client, owner);
    // A live owner refuses at once. For a dead one, librbd waits until its watch has expired, and then fences it.
    await client.callWithin(client.limitSeconds + (owner === "" ? 0 : TAKE_OVER_SECONDS), "acquireLock");
  } catch (error) {
    if (["EROFS", "EBUSY", "EAGAIN"].includes(codeOf(error) ?? "")) throw heldBy(client, owner);
    if (owner !== "" && codeOf(error) === "NO_ANSWER") throw heldBy(client, owner, ", and does not answer");
    if (owner === "" || !isRefusal(error)) throw error;
    throw heldBy(client, owner, `, and this user may not fence it: that takes the capability mon "profile rbd"`);
  }
  const record = [RECORD_VERSION, await ownerOf(client), (await processSpace()) ?? "unknown", process.pid];
  await client.call("setMetadata", RECORD_KEY, record.join(" "));
}

/** For just before the image is closed. A record that stays does no harm, as it names a client that is gone. */
export async function removeRecord(client: RbdClient): Promise<void> {
  await client.call("removeMetadata", RECORD_KEY).catch(() => {});
}
