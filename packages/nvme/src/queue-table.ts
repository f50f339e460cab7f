import { messageOf, type StateReader } from "@guestio/errors";
import type { GuestMemory } from "@guestio/guestmem";
import { refusal } from "./errors.ts";
import { MAX_QUEUE_SIZE, Status } from "./protocol.ts";
import { CompletionQueue, type QueueLayout, SubmissionQueue } from "./queues.ts";

/** Section 4.1.3. */
const MIN_QUEUE_SIZE = 2;
const MAX_ADMIN_QUEUE_SIZE = 4096;

export interface QueueLimits {
  /** The highest ID of an IO queue. */
  readonly queues: number;
  readonly vectors: number;
}

const existing = <Queue>(queues: readonly (Queue | undefined)[]) => queues.filter((queue) => queue !== undefined);
const savedRing = ({ id, gpa, size, head, tail }: SubmissionQueue | CompletionQueue) => ({ id, gpa, size, head, tail });

/** The queues by ID. The admin queues are 0, and come first. A refusal leaves the table as it was. */
export class QueueTable {
  readonly submission: (SubmissionQueue | undefined)[];
  readonly completion: (CompletionQueue | undefined)[];
  readonly #limits: QueueLimits;

  constructor(limits: QueueLimits) {
    this.#limits = limits;
    this.submission = Array.from({ length: limits.queues + 1 }, () => undefined);
    this.completion = Array.from({ length: limits.queues + 1 }, () => undefined);
  }

  get submissionQueues(): SubmissionQueue[] {
    return existing(this.submission);
  }

  get completionQueues(): CompletionQueue[] {
    return existing(this.completion);
  }

  /** Section 5.3.1. */
  addCompletionQueue(layout: QueueLayout, vector: number | undefined, memory?: GuestMemory): CompletionQueue {
    this.#checkLayout(layout, this.completion);
    const { vectors } = this.#limits;
    if (vector !== undefined && vector >= vectors) {
      throw refusal(Status.invalidVector, `there is no vector ${vector} among ${vectors}`);
    }
    const queue = new CompletionQueue(layout, vector);
    if (memory) queue.checkMemory(memory);
    this.completion[layout.id] = queue;
    return queue;
  }

  /** Section 5.4.1. */
  addSubmissionQueue(layout: QueueLayout, completionId: number, memory?: GuestMemory): SubmissionQueue {
    this.#checkLayout(layout, this.submission);
    if ((completionId === 0) !== (layout.id === 0) || completionId > this.#limits.queues) {
      throw refusal(Status.invalidQueueId, `queue ${layout.id} cannot use completion queue ${completionId}`);
    }
    const completionQueue = this.completion[completionId];
    if (!completionQueue) throw refusal(Status.invalidCompletionQueue, `there is no completion queue ${completionId}`);
    const queue = new SubmissionQueue(layout, completionQueue);
    if (memory) queue.checkMemory(memory);
    this.submission[layout.id] = queue;
    return queue;
  }

  /** Section 5.5.1. */
  deleteCompletionQueue(id: number): CompletionQueue {
    const queue = ioQueueIn(this.completion, id);
    const user = this.submissionQueues.find(({ completionQueue }) => completionQueue === queue);
    if (user) throw refusal(Status.invalidQueueDeletion, `queue ${user.id} still uses completion queue ${id}`);
    this.completion[id] = undefined;
    return queue;
  }

  /** Section 5.6: commands in flight are answered first, and those not yet taken are aborted without an answer. */
  deleteSubmissionQueue(id: number): Promise<void> {
    const queue = ioQueueIn(this.submission, id);
    queue.isStopped = true;
    queue.completionQueue.waiting.delete(queue);
    return queue.inFlight.settled().then(() => {
      this.submission[id] = undefined;
    });
  }

  /** Resolves when the commands now in flight have ended, on the queues from `firstId` on. */
  async settled(firstId: number): Promise<void> {
    await Promise.all(existing(this.submission.slice(firstId)).map(({ inFlight }) => inFlight.settled()));
  }

  save(): object {
    return {
      completion: this.completionQueues.map((queue) => ({
        ...savedRing(queue),
        phase: queue.phase,
        vector: queue.vector ?? null,
      })),
      submission: this.submissionQueues.map((queue) => ({
        ...savedRing(queue),
        completionId: queue.completionQueue.id,
        isStopped: queue.isStopped,
      })),
    };
  }

  /** Fills an empty table. Memory is not checked, as it may have been unplugged under a queue before the save. */
  restore(saved: StateReader): void {
    const restoreEach = (
      key: string,
      add: (queue: StateReader, layout: QueueLayout) => { head: number; tail: number },
    ) =>
      saved.list(key, 1, this.#limits.queues + 1, (list, index) => {
        const fields = list.object(index);
        const size = fields.integer("size", MAX_ADMIN_QUEUE_SIZE);
        const layout = { id: fields.integer("id", 0xffff), gpa: fields.integer("gpa", Number.MAX_SAFE_INTEGER), size };
        const positions = { head: fields.integer("head", size - 1), tail: fields.integer("tail", size - 1) };
        Object.assign(add(fields, layout), positions);
      });
    const checked = <Queue>(add: () => Queue): Queue => {
      try {
        return add();
      } catch (error) {
        throw saved.error(messageOf(error));
      }
    };
    restoreEach("completion", (fields, layout) => {
      const vector = fields.unchecked("vector") === null ? undefined : fields.integer("vector", 0xffff);
      const queue = checked(() => this.addCompletionQueue(layout, vector));
      queue.phase = fields.boolean("phase");
      return queue;
    });
    restoreEach("submission", (fields, layout) => {
      const completionId = fields.integer("completionId", 0xffff);
      const queue = checked(() => this.addSubmissionQueue(layout, completionId));
      queue.isStopped = fields.boolean("isStopped");
      return queue;
    });
    if (!this.submission[0]) throw saved.error("it has no admin queue");
  }

  #checkLayout({ id, size }: QueueLayout, queues: readonly unknown[]): void {
    const highest = this.#limits.queues;
    if (id > highest) throw refusal(Status.invalidQueueId, `the highest queue is ${highest}, not ${id}`);
    if (queues[id]) throw refusal(Status.invalidQueueId, `queue ${id} exists already`);
    const maxSize = id === 0 ? MAX_ADMIN_QUEUE_SIZE : MAX_QUEUE_SIZE;
    if (size >= MIN_QUEUE_SIZE && size <= maxSize) return;
    throw refusal(Status.invalidQueueSize, `a queue has ${MIN_QUEUE_SIZE} to ${maxSize} entries, not ${size}`);
  }
}

function ioQueueIn<Queue>(queues: readonly (Queue | undefined)[], id: number): Queue {
  const queue = id === 0 ? undefined : queues[id];
  if (queue === undefined) throw refusal(Status.invalidQueueId, `there is no IO queue ${id}`);
  return queue;
}
