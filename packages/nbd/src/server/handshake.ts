import { hex } from "@guestio/errors";
import { NbdError, protocolError, quoted } from "../errors.ts";
import { counted, PayloadReader, u16, u32 } from "../payload.ts";
import {
  blockSizes,
  ExportFlag,
  exportSummary,
  greeting,
  HandshakeFlag,
  Info,
  LEGACY_PADDING,
  MAX_OPTION_LENGTH,
  MAX_PAYLOAD,
  Magic,
  Option,
  OptionReply,
  optionHeader,
  optionReplyHeader,
} from "../protocol.ts";
import type { SocketReader } from "../transport/reader.ts";
import type { StartTls } from "../transport/transport.ts";
import type { SocketWriter } from "../transport/writer.ts";
import { contextId, matchContexts } from "./contexts.ts";
import { type Export, findExport } from "./export.ts";

/** What the handshake settled. */
export interface NegotiatedOptions {
  readonly export: Export;
  /** The size that the client was told. NBD cannot tell it another. */
  readonly size: number;
  readonly structuredReplies: boolean;
  /** What block status is to describe. */
  readonly contexts: readonly string[];
}

const OUR_FLAGS = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
const MIN_PREFERRED_BLOCK = 4096;

/** An option that gets an error reply, after which the handshake goes on. */
class OptionError extends Error {
  readonly reply: number;

  constructor(reply: number, message: string) {
    super(message);
    this.reply = reply;
  }
}

/** The server's side of the fixed newstyle handshake. */
export class ServerHandshake {
  readonly #input: SocketReader;
  readonly #output: SocketWriter;
  readonly #exports: readonly Export[];
  #option = 0;
  #wantsPadding = true;
  #structuredReplies = false;
  /** Metadata contexts hold only for the export that they were chosen for. */
  #chosen: { readonly export: Export; readonly contexts: readonly string[] } | undefined;
  #hasTls = false;

  constructor(input: SocketReader, output: SocketWriter, exports: readonly Export[]) {
    this.#input = input;
    this.#output = output;
    this.#exports = exports;
  }

  /** Gives nothing if the client leaves without choosing an export. The caller bounds the time. */
  async run(startTls: StartTls | undefined): Promise<NegotiatedOptions | undefined> {
    await this.#output.sendAndWait(greeting.encode({ magic: Magic.greeting, style: Magic.option }), u16(OUR_FLAGS));
    const flags = new PayloadReader(await this.#input.read(4)).u32();
    if (flags & ~OUR_FLAGS) throw protocolError(`it sent the unknown handshake flags ${hex(flags)}`);
    this.#wantsPadding = !(flags & HandshakeFlag.noZeroes);
    if (startTls) await this.#insistOn(startTls);
    while (this.#option !== Option.abort) {
      const negotiated = await this.#nextOption();
      if (negotiated) return negotiated;
    }
    return undefined;
  }

  /** Nothing is answered or remembered before TLS ("FORCEDTLS mode" in the specification). */
  async #insistOn(startTls: StartTls): Promise<void> {
    for (;;) {
      const payload = await this.#readOption();
      if (this.#option === Option.abort) return this.#reply(OptionReply.ack);
      if (this.#option === Option.exportName) throw new NbdError("NBD_REFUSED", "it asked for an export without TLS");
      if (this.#option !== Option.startTls) await this.#reply(OptionReply.tlsRequired, Buffer.from("TLS comes first"));
      else if (payload.remaining > 0) await this.#reply(OptionReply.invalid, Buffer.from("STARTTLS takes no data"));
      else break;
    }
    await this.#reply(OptionReply.ack);
    await startTls(this.#input.buffered);
    this.#hasTls = true;
  }

  async #readOption(): Promise<PayloadReader> {
    const { magic, option, length } = optionHeader.decode(await this.#input.read(optionHeader.size));
    if (magic !== Magic.option) throw protocolError(`an option starts with ${hex(magic)}`);
    if (length > MAX_OPTION_LENGTH) throw protocolError(`an option of ${length} bytes exceeds ${MAX_OPTION_LENGTH}`);
    this.#option = option;
    return new PayloadReader(await this.#input.read(length));
  }

  async #nextOption(): Promise<NegotiatedOptions | undefined> {
    const payload = await this.#readOption();
    if (this.#option === Option.exportName) return this.#enterByName(payload.rest());
    try {
      const negotiated = await this.#answer(payload);
      await this.#reply(OptionReply.ack);
      return negotiated;
    } catch (thrown) {
      // A payload that makes no sense leaves the stream in step, as its length was known.
      if (!(thrown instanceof OptionError || thrown instanceof NbdError)) throw thrown;
      await this.#reply(
        thrown instanceof OptionError ? thrown.reply : OptionReply.invalid,
        Buffer.from(thrown.message),
      );
      return undefined;
    }
  }

  async #answer(payload: PayloadReader): Promise<NegotiatedOptions | undefined> {
    switch (this.#option) {
      case Option.go:
        return this.#describe(payload);
      case Option.info:
        await this.#describe(payload);
        break;
      case Option.list:
        payload.end();
        for (const { name } of this.#exports) await this.#reply(OptionReply.server, counted(name));
        break;
      case Option.structuredReply:
        payload.end();
        this.#structuredReplies = true;
        break;
      case Option.listMetaContext:
      case Option.setMetaContext:
        await this.#matchContexts(payload);
        break;
      case Option.abort:
        break;
      case Option.startTls:
        throw this.#hasTls
          ? new OptionError(OptionReply.invalid, "TLS has begun already")
          : new OptionError(OptionReply.unsupported, "this server has no credentials for TLS");
      default:
        throw new OptionError(OptionReply.unsupported, `option ${this.#option} is not supported`);
    }
    return undefined;
  }

  /** This option has no error reply: hanging up is the only way to refuse it. */
  async #enterByName(name: string): Promise<NegotiatedOptions> {
    const chosen = findExport(this.#exports, name);
    if (!chosen) throw new NbdError("NBD_REFUSED", `it asked for the unknown export ${quoted(name)}`);
    const negotiated = this.#optionsFor(chosen);
    await this.#output.sendAndWait(summaryOf(negotiated), new Uint8Array(this.#wantsPadding ? LEGACY_PADDING : 0));
    return negotiated;
  }

  async #describe(payload: PayloadReader): Promise<NegotiatedOptions> {
    const name = payload.string();
    const asked = Array.from({ length: payload.u16() }, () => payload.u16());
    payload.end();
    const negotiated = this.#optionsFor(this.#find(name));
    const preferred = Math.min(Math.max(negotiated.export.disk.physicalSectorSize, MIN_PREFERRED_BLOCK), MAX_PAYLOAD);
    const limits = blockSizes.encode({ minimum: 1, preferred, maximum: MAX_PAYLOAD });
    await this.#reply(OptionReply.info, u16(Info.export), summaryOf(negotiated));
    await this.#reply(OptionReply.info, u16(Info.blockSize), limits);
    if (asked.includes(Info.name)) {
      await this.#reply(OptionReply.info, u16(Info.name), Buffer.from(negotiated.export.name));
    }
    return negotiated;
  }

  async #matchContexts(payload: PayloadReader): Promise<void> {
    const isChoice = this.#option === Option.setMetaContext;
    if (isChoice) this.#chosen = undefined;
    if (isChoice && !this.#structuredReplies)
      throw new OptionError(OptionReply.invalid, "structured replies come first");
    const name = payload.string();
    const queries: string[] = [];
    for (let count = payload.u32(); count > 0; count--) queries.push(payload.string());
    payload.end();
    const chosen = this.#find(name);
    const contexts = await matchContexts(chosen, queries, isChoice);
    if (isChoice) this.#chosen = { export: chosen, contexts };
    for (const [index, context] of contexts.entries()) {
      await this.#reply(OptionReply.metaContext, u32(isChoice ? contextId(index) : 0), Buffer.from(context));
    }
  }

  #find(name: string): Export {
    const found = findExport(this.#exports, name);
    if (!found) throw new OptionError(OptionReply.unknownExport, `there is no export named ${quoted(name)}`);
    return found;
  }

  #optionsFor(chosen: Export): NegotiatedOptions {
    if (chosen.unalignedView.size !== chosen.disk.size) chosen.unalignedView.refreshSize();
    return {
      export: chosen,
      size: chosen.disk.size,
      structuredReplies: this.#structuredReplies,
      contexts: this.#chosen?.export === chosen ? this.#chosen.contexts : [],
    };
  }

  #reply(type: number, ...parts: Uint8Array[]): Promise<void> {
    const payload = Buffer.concat(parts);
    const header = { magic: Magic.optionReply, option: this.#option, type, length: payload.length };
    return this.#output.sendAndWait(optionReplyHeader.encode(header), payload);
  }
}

function summaryOf({ export: { disk }, size, structuredReplies }: NegotiatedOptions): Uint8Array {
  // Connections share one disk, so a flush on any of them covers the writes of all.
  const always = ExportFlag.hasFlags | ExportFlag.flush | ExportFlag.multipleConnections;
  const access = disk.readOnly ? ExportFlag.readOnly : ExportFlag.fua | ExportFlag.trim | ExportFlag.writeZeroes;
  const flags = always | access | (structuredReplies ? ExportFlag.dontFragment : 0);
  return exportSummary.encode({ size: BigInt(size), flags });
}
