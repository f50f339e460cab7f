import { hex, messageOf, type StateReader } from "@guestio/errors";
import { Admin, type AdminHost, HELD, type Outcome } from "./admin/admin.ts";
import { AsyncEvent } from "./admin/events.ts";
import { Command } from "./command.ts";
import { fatalError, NvmeError, statusOf } from "./errors.ts";
import { NOT_APPLICABLE } from "./health.ts";
import { IoCommand, type IoContext } from "./io-command.ts";
import { FlushFailure } from "./namespace.ts";
import { DO_NOT_RETRY, IoOpcode, MORE, Status } from "./protocol.ts";
import { QueueTable } from "./queue-table.ts";
import type { CompletionQueue, QueueLayout, SubmissionQueue } from "./queues.ts";
import type { Subsystem } from "./subsystem.ts";

export interface SessionHost extends AdminHost {
  /** Neither of these throws. */
  report(error: NvmeError): void;
  halt(error: NvmeError): void;
}

/**
 * The controller from when a driver enables it until it is reset: its queues, features and commands in flight.
 *
 *     doorbell -> reserve a completion -> take the command -> disk -> post the completion -> one interrupt a batch
 */
export class Session implements IoContext {
  readonly subsystem: Subsystem;
  readonly queues: QueueTable;
  readonly #host: SessionHost;
  readonly #admin: Admin;
  readonly #adminCommand = new Command();
  #isRunning = false;
  #isClosed = false;
  /** Admin commands run one at a time, so none meets a queue that is half deleted or a cache that is half off. */
  #isAdminBusy = false;
  #ioInFlight = 0;
  #spare: IoCommand | undefined;

  private constructor(host: SessionHost) {
    this.subsystem = host.subsystem;
    this.queues = new QueueTable(host.subsystem);
    this.#host = host;
    this.#admin = new Admin(host, this.queues, (id) => this.#post(this.#adminQueue, id, Status.abortRequested, 0));
  }

  /** Throws if the admin queues make no sense. Like a restored session, it takes no command before `run`. */
  static start(host: SessionHost, submission: QueueLayout, completion: QueueLayout): Session {
    const session = new Session(host);
    session.queues.addCompletionQueue(completion, 0, host.access.memory);
    session.queues.addSubmissionQueue(submission, 0, host.access.memory);
    return session;
  }

  static restore(host: SessionHost, saved: StateReader): Session {
    const session = new Session(host);
    const namespaceIds = host.subsystem.namespaces.map(({ id }) => id);
    session.queues.restore(saved.object("queues"));
    session.#admin.features.restore(saved.object("features"));
    session.#admin.events.restore(saved.object("events"), namespaceIds);
    return session;
  }

  save(): object {
    const { features, events } = this.#admin;
    return { queues: this.queues.save(), features: features.save(), events: events.save() };
  }

  get cachesWrites(): boolean {
    return this.#admin.features.cachesWrites;
  }

  get isIdle(): boolean {
    return this.#ioInFlight === 0 && !this.#isAdminBusy;
  }

  /** Resolves when the commands now in flight have ended. */
  settled(): Promise<void> {
    return this.queues.settled(0);
  }

  /** Takes commands, beginning with those that are waiting. */
  run(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    this.#host.interrupts.beginBatch();
    for (const queue of this.queues.submissionQueues) this.#serve(queue);
    this.#host.interrupts.announce();
  }

  /** Takes no more commands. Those in flight are still answered. */
  stop(): void {
    this.#isRunning = false;
  }

  /** Section 7.3.2: after a reset the queues are the driver's memory again, so nothing more is answered. */
  close(): void {
    this.stop();
    this.#isClosed = true;
  }

  noteResize(namespaceId: number): void {
    this.#admin.noteResize(namespaceId);
    this.#postEvents();
  }

  /** Section 3.1: each ID has a doorbell for its submission queue's tail, and then one for its completion queue's head. */
  ring(doorbell: number, value: number): void {
    const id = doorbell >>> 1;
    const { interrupts } = this.#host;
    interrupts.beginBatch();
    if (doorbell & 1) {
      const queue = this.queues.completion[id];
      if (queue?.moveHead(value)) this.#useRoom(queue);
      else this.#refuseDoorbell("completion", id, queue && value);
    } else {
      const queue = this.queues.submission[id];
      if (queue?.moveTail(value)) this.#serve(queue);
      else this.#refuseDoorbell("submission", id, queue && value);
    }
    interrupts.announce();
  }

  succeed(command: IoCommand): void {
    this.#answer(command.queue as SubmissionQueue, command.id, Status.success, 0);
    this.#retire(command);
  }

  fail(command: IoCommand, thrown: unknown): void {
    const queue = command.queue as SubmissionQueue;
    const status = statusOf(thrown, command.opcode === IoOpcode.read);
    const { error, isPosted } = this.#answerFailure(queue, command, status, command.firstBlock, thrown);
    if (isPosted && thrown instanceof FlushFailure) queue.completionQueue.afterTaken(thrown.acknowledge);
    this.#retire(command);
    this.#host.report(error);
  }

  get #adminQueue(): SubmissionQueue {
    return this.queues.submission[0] as SubmissionQueue;
  }

  #canTakeFrom(queue: SubmissionQueue): boolean {
    return this.#isRunning && queue.hasCommand && !(queue.id === 0 && this.#isAdminBusy);
  }

  /** The loop ends because only a doorbell moves the tail. */
  #serve(queue: SubmissionQueue): void {
    const { completionQueue } = queue;
    if (queue.id === 0) this.#postEvents();
    while (this.#canTakeFrom(queue) && completionQueue.hasRoom) this.#take(queue);
    if (queue.hasCommand) completionQueue.waiting.add(queue);
  }

  /** Section 4.13.1: queues that share a completion queue take turns, a command at a time. */
  #useRoom(completionQueue: CompletionQueue): void {
    const { waiting } = completionQueue;
    if (completionQueue.length === 0) this.#host.interrupts.withdraw(completionQueue);
    if (completionQueue.id === 0) this.#postEvents();
    if (waiting.size === 0) return;
    for (const queue of waiting) {
      if (!completionQueue.hasRoom) return;
      waiting.delete(queue);
      if (!this.#canTakeFrom(queue)) continue;
      this.#take(queue);
      if (queue.hasCommand) waiting.add(queue);
    }
  }

  #take(queue: SubmissionQueue): void {
    if (queue.id === 0) {
      if (this.#fetch(queue, this.#adminCommand)) this.#runAdmin(queue, this.#adminCommand);
      return;
    }
    const command = this.#spare ?? new IoCommand(this);
    if (!this.#fetch(queue, command)) return;
    this.#spare = command.nextSpare;
    command.queue = queue;
    command.leaveInFlight = queue.inFlight.enter();
    if (this.#ioInFlight++ === 0) this.subsystem.health.busy.start();
    command.start(this.#host.access);
  }

  #fetch(queue: SubmissionQueue, into: Command): boolean {
    try {
      queue.take(this.#host.access, into);
    } catch (error) {
      // Section 10.5: there is no command to answer.
      this.#host.halt(fatalError(`queue ${queue.id} cannot be read`, error, queue.id));
      return false;
    }
    queue.completionQueue.reserved++;
    return true;
  }

  #retire(command: IoCommand): void {
    const leaveInFlight = command.leaveInFlight as () => void;
    command.nextSpare = this.#spare;
    this.#spare = command;
    if (--this.#ioInFlight === 0) this.subsystem.health.busy.stop();
    leaveInFlight();
  }

  #runAdmin(queue: SubmissionQueue, command: Command): void {
    const succeed = (result: number) => void this.#answer(queue, command.id, Status.success, result);
    const fail = (thrown: unknown) =>
      this.#host.report(this.#answerFailure(queue, command, statusOf(thrown, false), 0n, thrown).error);
    let outcome: Outcome;
    try {
      outcome = this.#admin.run(command);
    } catch (thrown) {
      fail(thrown);
      return;
    }
    if (outcome === HELD) {
      // It may wait for ever, and must not keep other commands from their completions.
      queue.completionQueue.reserved--;
    } else if (typeof outcome === "number") {
      succeed(outcome);
    } else {
      const leaveInFlight = queue.inFlight.enter();
      this.#isAdminBusy = true;
      void outcome.then(succeed, fail).then(() => {
        this.#isAdminBusy = false;
        leaveInFlight();
        this.#serve(queue);
      });
    }
    this.#postEvents();
  }

  /** Every failure has Do Not Retry. A flush that a driver silently repeated would succeed, and so hide the loss. */
  #answerFailure(queue: SubmissionQueue, command: Command, status: number, lba: bigint, cause: unknown) {
    const { id, opcode, namespaceId } = command;
    const field = status | MORE | DO_NOT_RETRY;
    this.subsystem.health.logError({ queue: queue.id, commandId: id, status: field, lba, namespaceId });
    const message = `command ${hex(opcode)} of queue ${queue.id} ended with ${hex(status)}: ${messageOf(cause)}`;
    const origin = cause instanceof NvmeError ? cause.cause : cause;
    const error = new NvmeError("NVME_COMMAND_FAILED", message, { cause: origin, queue: queue.id, status });
    return { error, isPosted: this.#answer(queue, id, field, 0) };
  }

  /** Uses the completion that was reserved, and says whether it could be posted. */
  #answer(queue: SubmissionQueue, commandId: number, status: number, result: number): boolean {
    queue.completionQueue.reserved--;
    return this.#post(queue, commandId, status, result);
  }

  #post(queue: SubmissionQueue, commandId: number, status: number, result: number): boolean {
    if (this.#isClosed) return false;
    const { completionQueue } = queue;
    try {
      completionQueue.post(this.#host.access, queue, commandId, status, result);
    } catch (error) {
      // Section 10.5.
      this.#host.halt(fatalError(`completion queue ${completionQueue.id} cannot be written`, error, queue.id));
      return false;
    }
    this.#host.interrupts.notePosted(completionQueue);
    return true;
  }

  #postEvents(): void {
    const queue = this.#adminQueue;
    while (this.#isRunning && queue.completionQueue.hasRoom) {
      const next = this.#admin.events.take();
      if (!next) return;
      this.#post(queue, next.commandId, Status.success, next.event);
    }
  }

  /** Sections 4.1 and 5.2.1. Without a value, it is the queue that does not exist. */
  #refuseDoorbell(kind: string, id: number, value: number | undefined): void {
    const none = { queue: NOT_APPLICABLE, commandId: NOT_APPLICABLE, lba: 0n, namespaceId: 0 };
    this.subsystem.health.logError({ ...none, status: Status.invalidField });
    this.#admin.events.raise(value === undefined ? AsyncEvent.invalidDoorbell : AsyncEvent.invalidDoorbellValue);
    this.#postEvents();
    const problem = value === undefined ? "does not exist" : `cannot move to entry ${value}`;
    this.#host.report(new NvmeError("NVME_BAD_DOORBELL", `${kind} queue ${id} ${problem}`, { queue: id }));
  }
}
