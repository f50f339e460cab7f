import { once } from "node:events";
import { Script } from "node:vm";
import { Worker } from "node:worker_threads";
import { messageOf } from "@guestio/errors";
import { isMap, type JsonMap } from "../graph/json.ts";
import type { Session } from "../run/session.ts";
import type { Result } from "./result.ts";
import type { Scope } from "./template.ts";
import { errorAt, type YamlItem } from "./yaml-item.ts";

const WORKER = new URL("./flow-script.worker.js", import.meta.url);
const TIMEOUT_SECONDS = 10;
const HEAP_MIB = 1024;

export interface ScriptRequest {
  readonly source: string;
  readonly seconds: number;
  readonly vars: JsonMap;
  readonly result: Omit<Result, "data" | "data_object"> | undefined;
  /** What a condition sees besides. Only a condition has these, and the helpers for lists. */
  readonly globals: object | undefined;
}

export interface ScriptReply {
  readonly logs: readonly string[];
  readonly spec?: string;
  readonly error?: string;
  readonly line?: number;
}

const workers = new WeakMap<Session, Worker>();

/** A workflow runs one script at a time, so one thread serves them all, until a script has to be cut short. */
async function ask(session: Session, request: ScriptRequest, signal: AbortSignal): Promise<ScriptReply> {
  const worker = workers.get(session) ?? new Worker(WORKER, { resourceLimits: { maxOldGenerationSizeMb: HEAP_MIB } });
  if (!workers.has(session)) session.defer("scripts", () => worker.terminate());
  workers.set(session, worker);
  try {
    worker.postMessage(request);
    const [reply] = await once(worker, "message", { signal });
    return reply;
  } catch (thrown) {
    workers.delete(session);
    worker.on("error", () => {}); // The script has failed already.
    await worker.terminate();
    throw thrown;
  }
}

/** A `map_in`, `map_out` or condition. It runs on another thread, so that an endless loop or heap harms nothing else. */
export class MapScript {
  readonly source: string;
  readonly #key: string;
  readonly #item: YamlItem;

  constructor(key: string, item: YamlItem, source = item.text()) {
    this.source = source;
    this.#key = key;
    this.#item = item;
    try {
      new Script(`(() => {${this.source}\n})`, { filename: "script" });
    } catch (thrown) {
      const line = Number(/^script:(\d+)/.exec(String(Object(thrown).stack))?.[1] ?? 1);
      throw errorAt(item.placeOfLine(line - 1), `${key}: ${String(thrown)}`);
    }
  }

  /** Gives what the script set in `spec`. */
  async run(session: Session, { vars, result }: Scope, signal: AbortSignal, globals?: object) {
    const request: ScriptRequest = {
      source: this.source,
      seconds: TIMEOUT_SECONDS,
      vars: Object.fromEntries(vars?.flatten() ?? []),
      globals,
      result: result && {
        output: result.output,
        stdout: result.stdout,
        stderr: result.stderr,
        exit_code: result.exit_code,
        error: result.error,
        passed: result.passed,
      },
    };
    let reply: ScriptReply;
    try {
      reply = await ask(session, request, signal);
    } catch (thrown) {
      signal.throwIfAborted();
      throw errorAt(this.#item, `${this.#key}: ${messageOf(thrown)}`);
    }
    for (const line of reply.logs) session.log(line);
    if (reply.error !== undefined) {
      const place = reply.line === undefined ? this.#item : this.#item.placeOfLine(reply.line);
      throw errorAt(place, `${this.#key}: ${reply.error}`);
    }
    const spec: unknown = JSON.parse(reply.spec ?? "null");
    if (!isMap(spec)) throw errorAt(this.#item, `${this.#key}: spec must stay an object`);
    return Object.entries(spec);
  }
}
