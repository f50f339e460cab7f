import { u64le } from "@guestio/layout";
import { inContext, protocolError } from "../errors.ts";
import type { BackEnd } from "./back-end.ts";
import { Channel, closeAll, type Message } from "./channel.ts";
import { handlers, type Reply } from "./handlers.ts";
import { isQuestion, NEED_REPLY, nameOf, REPLY } from "./protocol.ts";

/** One front end's connection. Its messages are handled one at a time, in order. */
export class Session {
  readonly backEnd: BackEnd;
  readonly channel: Channel;
  /** Resolves when the connection is over, its requests have ended and all that it held is free. */
  readonly ended: Promise<void>;
  /** Whether it still waits for its turn, and so holds nothing but its socket. */
  isWaiting = true;

  /** Nothing is read before `turn`, so that an earlier front end's requests cannot overtake this one's. */
  constructor(fd: number, backEnd: BackEnd, turn: Promise<void> | undefined) {
    this.backEnd = backEnd;
    this.channel = new Channel(fd);
    this.ended = this.#run(turn);
  }

  /** Ends the session once the message in hand has been answered. */
  stop(): void {
    this.channel.stopReceiving();
  }

  async #run(turn: Promise<void> | undefined): Promise<void> {
    await turn;
    this.isWaiting = false;
    try {
      for (let message = await this.channel.receive(); message; message = await this.channel.receive()) {
        await this.#handle(message);
      }
    } catch (error) {
      this.backEnd.model.report(inContext("front end dropped", error, "VIRTIO_PROTOCOL"));
    }
    // The queues stop first: a front end that sees the socket close takes it that its memory is left alone.
    await this.backEnd.close();
    this.channel.close();
  }

  async #handle(message: Message): Promise<void> {
    const name = nameOf(message.request);
    const reply: Reply = (payload, descriptors) => this.channel.send(message.request, REPLY, payload, descriptors);
    const wantsAcknowledgement = (message.flags & NEED_REPLY) !== 0 && !(name && isQuestion(name));
    let result = 0n;
    try {
      if (!name) throw protocolError("it is not supported");
      await handlers[name](this.backEnd, message, reply);
    } catch (thrown) {
      const error = inContext(name ?? `request ${message.request}`, thrown, "VIRTIO_PROTOCOL");
      // A front end that cannot be told would go on as if it had worked.
      if (!wantsAcknowledgement) throw error;
      this.backEnd.model.report(error);
      result = 1n;
    } finally {
      closeAll(message.descriptors);
    }
    if (wantsAcknowledgement) reply(u64le.encode(result));
  }
}
