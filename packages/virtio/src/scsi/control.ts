// The control queue: virtio 1.2, section 5.6.6.2.

import { array, field, struct, u32le } from "@guestio/layout";
import type { ScsiTarget } from "@guestio/scsi";
import { badChain } from "../errors.ts";
import type { ChainHandler, TakenChain } from "../queue/chain.ts";
import type { ChainCompletion } from "../queue/queue-server.ts";
import { BAD_TARGET, lunAt, Response } from "./protocol.ts";
import type { ScsiRequest } from "./requests.ts";

export interface ControlContext {
  readonly target: ScsiTarget;
  readonly inFlight: readonly ScsiRequest[];
  /**
   * Starts the commands that wait in the request queues, and publishes those that have ended. False if it cannot reach
   * them all, as no queue runs or one is stopping.
   */
  catchUp(): boolean;
  /** Publishes the answers that a request queue has, even if it has been paused. */
  publish(queueIndex: number): void;
}

const Type = { taskManagement: 0, notificationQuery: 1, notificationSubscribe: 2 } as const;
const Task = {
  abort: 0,
  abortSet: 1,
  clearAca: 2,
  clearSet: 3,
  nexusReset: 4,
  unitReset: 5,
  query: 6,
  querySet: 7,
} as const;

const words = array(u32le, 2);
const management = struct("virtio_scsi_ctrl_tmf", { subtype: field(u32le, { offset: 4 }), address: words, tag: words });
const notification = struct("virtio_scsi_ctrl_an", { address: field(words, { offset: 4 }), requested: u32le });
/** The response to a request about notifications comes after the events that are supported, and no unit has any. */
const NO_EVENTS = [0, 0, 0, 0];

const lunOf = ([low, high]: readonly number[]) => lunAt(low as number, high as number);

function refusalOf({ target }: ControlContext, lun: number): number | undefined {
  if (lun === BAD_TARGET) return Response.badTarget;
  return lun < target.units.length ? undefined : Response.incorrectLun;
}

/** The commands are answered before the function that names them is, and their answers are published first. */
function afterAborting(context: ControlContext, requests: readonly ScsiRequest[]): number | Promise<number> {
  if (requests.length === 0) return Response.ok;
  const queues = new Set(requests.map(({ queueIndex }) => queueIndex));
  return Promise.all(requests.map((request) => request.abort())).then(() => {
    for (const index of queues) context.publish(index);
    return Response.ok;
  });
}

/** SAM-5, section 7. */
function manageTasks(context: ControlContext, chain: TakenChain): number | Promise<number> {
  const { subtype, address, tag } = management.read(chain.readable, 0);
  const lun = lunOf(address);
  const isForTarget = subtype === Task.nexusReset;
  const refusal = refusalOf(context, isForTarget && lun !== BAD_TARGET ? 0 : lun);
  if (refusal !== undefined) return refusal;
  // A command that is still in its ring would otherwise run after the driver has been told that it is gone.
  if (!context.catchUp()) return Response.busy;
  const taskSet = context.inFlight.filter((request) => isForTarget || request.lun === lun);
  const tagged = taskSet.filter((request) => request.hasTag(tag[0] as number, tag[1] as number));
  switch (subtype) {
    case Task.abort:
      return afterAborting(context, tagged);
    case Task.abortSet:
    case Task.clearSet:
      return afterAborting(context, taskSet);
    case Task.nexusReset:
      for (const unit of context.target.units) unit.reset("nexusLoss");
      return afterAborting(context, taskSet);
    case Task.unitReset:
      context.target.units[lun]?.reset("logicalUnitReset");
      return afterAborting(context, taskSet);
    case Task.query:
      return tagged.length > 0 ? Response.functionSucceeded : Response.ok;
    case Task.querySet:
      return taskSet.length > 0 ? Response.functionSucceeded : Response.ok;
    // No unit has ACA, so there is none to clear either.
    default:
      return Response.functionRejected;
  }
}

/** Carries out each control request that a chain record holds. */
export class ControlRequest implements ChainHandler {
  readonly #context: ControlContext;
  readonly #chain: TakenChain;
  readonly #completion: ChainCompletion;

  constructor(context: ControlContext, chain: TakenChain, completion: ChainCompletion) {
    this.#context = context;
    this.#chain = chain;
    this.#completion = completion;
  }

  serve(): void {
    const chain = this.#chain;
    try {
      if (chain.writableLength === 0) throw badChain("a control request has no writable byte for its response");
      const type = chain.readableLength >= u32le.size ? u32le.read(chain.readable, 0) : undefined;
      if (type === Type.notificationQuery || type === Type.notificationSubscribe) {
        this.#respond(...NO_EVENTS, this.#askAboutNotifications());
        return;
      }
      const isWhole = type === Type.taskManagement && chain.readableLength >= management.size;
      const outcome = isWhole ? manageTasks(this.#context, chain) : Response.failure;
      if (typeof outcome === "number") this.#respond(outcome);
      else void outcome.then((response) => this.#respond(response));
    } catch (error) {
      this.#completion.abandon(chain, error);
    }
  }

  #askAboutNotifications(): number {
    const { readable } = this.#chain;
    if (readable.length < notification.size) return Response.failure;
    return refusalOf(this.#context, lunOf(notification.read(readable, 0).address)) ?? Response.ok;
  }

  #respond(...bytes: number[]): void {
    const chain = this.#chain;
    try {
      if (chain.writableLength < bytes.length) throw badChain("a control request has no room for its response");
      chain.writable.writeAt(0, Uint8Array.from(bytes));
    } catch (error) {
      this.#completion.abandon(chain, error);
      return;
    }
    this.#completion.answer(chain, bytes.length);
  }
}
