import { MAX_TIMER_MS } from "@guestio/clock";
import { DiskError, toDiskError } from "@guestio/disk";
import { codeOf, GuestioError, invalidArgument, messageOf } from "@guestio/errors";
import { librbdProblem, type RbdCalls, RbdConnection, systemError } from "@guestio/native";
import { imageSpecOf, type RbdName, titleOf } from "./name.ts";

const START_SECONDS = 15;

/** The user's configuration may change these. librbd's own log would bury our one line. */
const DEFAULTS = { client_mount_timeout: `${START_SECONDS}`, log_to_stderr: "false", err_to_stderr: "false" };

/** What a writer depends on, whatever the configuration says. */
const REQUIRED_SETTINGS: Readonly<Record<string, string>> = {
  // Either cache acknowledges writes that the cluster does not have, and that `kill -9` or the host's death would lose.
  rbd_cache: "false",
  rbd_persistent_cache_mode: "disabled",
  // Writes that the lock's last owner had sent must not land after ours.
  rbd_blocklist_on_break_lock: "true",
  // Otherwise a stalled cluster could block the event loop.
  rbd_non_blocking_aio: "true",
};

export interface ImageLayout {
  readonly size: number;
  /** A run of this many bytes, from a multiple of it, has objects that hold nothing else. */
  readonly period: number;
  readonly hasExclusiveLock: boolean;
  readonly hasParent: boolean;
}

export const EXCLUSIVE_LOCK_FEATURE = 4;

export const isRefusal = (error: unknown): boolean => ["EPERM", "EACCES"].includes(codeOf(error) ?? "");

/** A connection to the pool of one image. */
export class RbdClient {
  readonly name: RbdName;
  readonly title: string;
  readonly connection = new RbdConnection();
  /** How long a call may take. One that takes longer ends the connection, as librbd cannot cancel it. */
  limitSeconds = Number.POSITIVE_INFINITY;

  private constructor(name: RbdName) {
    this.name = name;
    this.title = titleOf(name);
  }

  /** Connects and runs `start`, with a time limit on each step. If that fails, the client is closed. */
  static async start<Result>(name: RbdName, start: (client: RbdClient) => Promise<Result>): Promise<Result> {
    const problem = librbdProblem();
    if (problem !== undefined) throw new DiskError("DISK_UNSUPPORTED", `${titleOf(name)}: no librbd: ${problem}`);
    const client = new RbdClient(name);
    try {
      await client.#configure();
      await client.#connect();
      const result = await start(client);
      client.limitSeconds = Number.POSITIVE_INFINITY;
      return result;
    } catch (error) {
      await client.close().catch(() => {});
      throw codeOf(error) === "INVALID_ARGUMENT" ? error : toDiskError(error, client.title, "DISK_OPEN_FAILED");
    }
  }

  /** A failure has the name of librbd's errno as its code. */
  call<Name extends keyof RbdCalls>(name: Name, ...args: RbdCalls[Name]): Promise<string> {
    return this.callWithin(this.limitSeconds, name, ...args);
  }

  async callWithin<Name extends keyof RbdCalls>(seconds: number, name: Name, ...args: RbdCalls[Name]): Promise<string> {
    let isLate = false;
    const giveUp = () => {
      isLate = true;
      this.connection.end();
    };
    const timer = seconds * 1000 <= MAX_TIMER_MS ? setTimeout(giveUp, seconds * 1000) : undefined;
    const { status, answer } = await this.connection.call(name, ...args).finally(() => clearTimeout(timer));
    if (isLate) throw silence(name === "connect" ? "monitors" : "OSDs", seconds);
    if (status < 0) throw systemError(status, "librbd");
    return answer;
  }

  async list<Name extends keyof RbdCalls>(name: Name, ...args: RbdCalls[Name]): Promise<string[]> {
    return (await this.call(name, ...args)).split("\n").filter(Boolean);
  }

  async openImage(readOnly: boolean, image = this.name.image): Promise<void> {
    const { snapshot } = this.name;
    await this.call("openImage", image, snapshot, Number(readOnly)).catch((error) => {
      if (isRefusal(error)) throw this.failure(`${this.#user} may not ${readOnly ? "read" : "write"} it`, error);
      if (codeOf(error) !== "ENOENT") throw error;
      throw this.failure(`there is no such image${snapshot && " or snapshot"}`, error);
    });
  }

  async layout(): Promise<ImageLayout> {
    const [size = 0, objectSize = 0, stripeCount = 0, features = 0, overlap = 0] = (await this.list("describe")).map(
      Number,
    );
    if (!Number.isSafeInteger(size + objectSize * stripeCount)) {
      throw new DiskError("DISK_UNSUPPORTED", `${this.title}: it has ${size} bytes, and a disk is under 8 PiB`);
    }
    const hasExclusiveLock = (features & EXCLUSIVE_LOCK_FEATURE) !== 0;
    return { size, period: objectSize * Math.max(stripeCount, 1), hasExclusiveLock, hasParent: overlap > 0 };
  }

  /** The settings of a pool or an image outrank a client's. */
  async checkSettings(): Promise<void> {
    for (const setting of await this.list("listSettings")) {
      const [key = "", value] = setting.split("=");
      const needed = REQUIRED_SETTINGS[key];
      if (needed === undefined || value === needed) continue;
      const remedy = `rbd config image set ${imageSpecOf(this.name)} ${key} ${needed}`;
      throw this.failure(`it or its pool has ${setting}, which is not safe for a guest's disk; run: ${remedy}`);
    }
  }

  failure(problem: string, cause?: unknown): DiskError {
    return new DiskError("DISK_OPEN_FAILED", `${this.title}: ${problem}`, { cause });
  }

  async close(): Promise<void> {
    await this.call("disconnect").finally(() => this.connection.end());
  }

  #option(key: string): string | undefined {
    return this.name.options.findLast(([given]) => given === key)?.[1];
  }

  get #user(): string {
    return `client.${this.#option("id") ?? "admin"}`;
  }

  async #configure(): Promise<void> {
    await this.call("createClient", this.#option("cluster") ?? "", this.#user);
    for (const [key, value] of Object.entries(DEFAULTS)) await this.call("setOption", key, value);
    const file = this.#option("conf") ?? process.env.CEPH_CONF ?? "";
    await this.call("readConfiguration", file).catch((error) => {
      // As in QEMU, the options may be all the configuration that there is.
      if (file === "" && (codeOf(error) === "ENOENT" || isRefusal(error))) return;
      throw this.failure(`cannot read ${file || "Ceph's configuration"}: ${messageOf(error)}`, error);
    });
    for (const [key, value] of this.name.options) {
      if (!["id", "conf", "cluster"].includes(key)) await this.#set(key, value);
    }
    for (const [key, value] of Object.entries(REQUIRED_SETTINGS)) {
      // A librbd that lacks a setting lacks what it would turn on.
      await this.connection.call("setOption", key, value);
    }
    this.limitSeconds =
      Number.parseFloat(await this.call("getOption", "client_mount_timeout")) || Number.POSITIVE_INFINITY;
  }

  async #set(key: string, value: string): Promise<void> {
    const needed = Object.hasOwn(REQUIRED_SETTINGS, key) ? REQUIRED_SETTINGS[key] : value;
    if (value !== needed) throw invalidArgument(`${this.title}: a guest's disk is safe only with ${key}=${needed}`);
    await this.call("setOption", key, value).catch((error) => {
      const problem = codeOf(error) === "ENOENT" ? "has no option" : "refuses the value of";
      throw invalidArgument(`${this.title}: Ceph ${problem} ${key}`);
    });
  }

  async #connect(): Promise<void> {
    await this.call("connect").catch((error) => {
      if (codeOf(error) === "ETIMEDOUT") throw silence("monitors", this.limitSeconds);
      if (isRefusal(error)) throw this.failure(`the cluster refuses ${this.#user}; check id= and its key`, error);
      if (codeOf(error) !== "ENOENT") throw error;
      throw this.failure(`the configuration has no monitor, or no key for ${this.#user}`, error);
    });
    const { pool, namespace } = this.name;
    await this.call("openPool", pool, namespace).catch((error) => {
      throw codeOf(error) === "ENOENT" ? this.failure("there is no such pool", error) : error;
    });
  }
}

const silence = (who: string, seconds: number) =>
  new GuestioError("NO_ANSWER", `the cluster's ${who} did not answer within ${seconds} s`);
