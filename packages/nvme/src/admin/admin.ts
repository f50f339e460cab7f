// Section 5, the admin command set.
import { hex } from "@guestio/errors";
import type { PlainAccess } from "@guestio/guestmem";
import { type Command, PRP1 } from "../command.ts";
import { invalidField, refusal } from "../errors.ts";
import type { Interrupts } from "../interrupts.ts";
import { AdminOpcode, COMMAND_SHIFT, COMPLETION_SHIFT, Status } from "../protocol.ts";
import { buffersOf } from "../prp.ts";
import type { QueueTable } from "../queue-table.ts";
import type { QueueLayout } from "../queues.ts";
import type { Subsystem } from "../subsystem.ts";
import { AsyncEvent, AsyncEvents } from "./events.ts";
import { EventBit, FeatureId, Features } from "./features.ts";
import { identify } from "./identify.ts";
import { logPage } from "./logs.ts";

/** The outcome of a request for an event, which is answered when there is one. */
export const HELD = Symbol("held");
/** Dword 0 of the completion, at once or later. */
export type Outcome = number | Promise<number> | typeof HELD;

/** Sections 5.3 and 5.4: bits of dword 11. */
const CONTIGUOUS = 1;
const INTERRUPTS_ENABLED = 2;
/** Section 5.14: a bit of dword 10. */
const RETAIN_EVENT = 1 << 15;
/** Section 5.1.1. */
const Abort = { done: 0, notDone: 1 } as const;

export interface AdminHost {
  readonly subsystem: Subsystem;
  readonly interrupts: Interrupts;
  readonly access: PlainAccess;
  /** The register CC. */
  readonly configuration: number;
}

export class Admin {
  readonly subsystem: Subsystem;
  readonly features: Features;
  readonly events = new AsyncEvents();
  readonly #host: AdminHost;
  readonly #queues: QueueTable;
  readonly #postAborted: (commandId: number) => void;

  constructor(host: AdminHost, queues: QueueTable, postAborted: (commandId: number) => void) {
    this.subsystem = host.subsystem;
    this.features = new Features(host.subsystem);
    this.#host = host;
    this.#queues = queues;
    this.#postAborted = postAborted;
  }

  /** The next command must wait for this one's outcome. */
  run(command: Command): Outcome {
    command.checkFlags();
    const [low, high] = [command.dword(11) & 0xffff, command.dword(11) >>> 16];
    const queueId = command.dword(10) & 0xffff;
    const { access, interrupts, configuration } = this.#host;
    switch (command.opcode) {
      case AdminOpcode.createCompletionQueue: {
        const layout = layoutIn(command, (configuration >>> 20) & 0xf, COMPLETION_SHIFT);
        this.#queues.addCompletionQueue(layout, low & INTERRUPTS_ENABLED ? high : undefined, access.memory);
        return 0;
      }
      case AdminOpcode.createSubmissionQueue:
        this.#queues.addSubmissionQueue(
          layoutIn(command, (configuration >>> 16) & 0xf, COMMAND_SHIFT),
          high,
          access.memory,
        );
        return 0;
      case AdminOpcode.deleteCompletionQueue:
        interrupts.withdraw(this.#queues.deleteCompletionQueue(queueId));
        return 0;
      case AdminOpcode.deleteSubmissionQueue:
        return this.#queues.deleteSubmissionQueue(queueId).then(() => 0);
      case AdminOpcode.identify: {
        const data = identify(this.subsystem, command);
        buffersOf(command, access, data.length, true).writeAt(0, data);
        return 0;
      }
      case AdminOpcode.getLogPage:
        this.#getLogPage(command);
        return 0;
      case AdminOpcode.getFeatures:
        return this.features.get(command);
      case AdminOpcode.setFeatures:
        return this.#setFeatures(command);
      case AdminOpcode.asyncEventRequest:
        this.events.addRequest(command.id);
        return HELD;
      case AdminOpcode.abort:
        return this.#abort(queueId, command.dword(10) >>> 16);
      default:
        throw refusal(Status.invalidOpcode, `the opcode ${hex(command.opcode)} is not supported`);
    }
  }

  noteResize(namespaceId: number): void {
    this.events.changedNamespaces.add(namespaceId);
    this.#raiseNamespaceEvent();
  }

  /** Section 5.1: an abort is a best effort. A disk cannot take a request back, so only a wait for an event ends early. */
  #abort(queueId: number, commandId: number): number {
    const queue = this.#queues.submission[queueId];
    if (!queue) throw invalidField(`there is no queue ${queueId}`);
    if (queueId !== 0 || !queue.completionQueue.hasRoom || !this.events.removeRequest(commandId)) return Abort.notDone;
    this.#postAborted(commandId);
    return Abort.done;
  }

  /** Section 5.14. What lies beyond the end of a log reads as zeroes. */
  #getLogPage(command: Command): void {
    const log = command.dword(10) & 0xff;
    const length = 4 * ((command.dword(11) & 0xffff) * 2 ** 16 + (command.dword(10) >>> 16) + 1);
    const offset = command.qword(12);
    const page = logPage(this, log, command.namespaceId);
    if (offset % 4 !== 0 || offset > page.length) {
      throw invalidField(`a log of ${page.length} bytes cannot be read from byte ${command.exactQword(12)}`);
    }
    const writer = buffersOf(command, this.#host.access, length, true).writer();
    writer.write(page.subarray(offset, offset + length));
    writer.zero();
    if ((command.dword(10) & RETAIN_EVENT) === 0) this.events.clear(log);
  }

  #setFeatures(command: Command): Outcome {
    const { features } = this;
    const id = command.dword(10) & 0xff;
    if (id === FeatureId.queueCount) this.#checkQueueCount(command.dword(11));
    const [wasCaching, wasWarning] = [features.cachesWrites, this.#warnsOfTemperature()];
    const result = features.set(command);
    if (!wasWarning && this.#warnsOfTemperature()) this.events.raise(AsyncEvent.temperature);
    if (id === FeatureId.eventConfiguration) this.#raiseNamespaceEvent();
    return wasCaching && !features.cachesWrites ? this.#emptyCache() : result;
  }

  /** Section 5.21.1.7. */
  #checkQueueCount(counts: number): void {
    if (this.#queues.completionQueues.length > 1) {
      throw refusal(Status.commandSequenceError, "the number of queues cannot be set once there are IO queues");
    }
    if ((counts & 0xffff) === 0xffff || counts >>> 16 === 0xffff) throw invalidField("there cannot be 65536 queues");
  }

  /**
   * A driver sends no flush once it has turned the cache off. New writes are durable by themselves already, so this
   * waits for the older ones and flushes them. If that fails the cache stays on, and the next flush fails too.
   */
  async #emptyCache(): Promise<number> {
    try {
      await this.#queues.settled(1);
      await this.subsystem.flush();
      return 0;
    } catch (error) {
      this.features.cachesWrites = true;
      throw error;
    }
  }

  #warnsOfTemperature(): boolean {
    return this.features.hasTemperatureWarning && this.features.wantsEvent(EventBit.temperature);
  }

  #raiseNamespaceEvent(): void {
    if (this.events.changedNamespaces.size === 0 || !this.features.wantsEvent(EventBit.namespaceChanged)) return;
    this.events.raise(AsyncEvent.namespaceChanged);
  }
}

/** Sections 5.3 and 5.4. `chosenShift` is the size of an entry that the driver has put in CC, section 3.1.5. */
function layoutIn(command: Command, chosenShift: number, shift: number): QueueLayout {
  if (chosenShift !== shift) {
    throw refusal(Status.invalidQueueSize, `an entry has ${2 ** shift} bytes, but CC says ${2 ** chosenShift}`);
  }
  // Section 3.1.1, CQR.
  if ((command.dword(11) & CONTIGUOUS) === 0) throw invalidField("a queue must be contiguous");
  return { id: command.dword(10) & 0xffff, size: (command.dword(10) >>> 16) + 1, gpa: command.qword(PRP1) };
}
