import { hex } from "@guestio/errors";
import { isPowerOfTwo } from "@guestio/guestmem";
import { isDisconnection, NbdError, protocolError, quoted } from "../errors.ts";
import { counted, PayloadReader, u16, u32 } from "../payload.ts";
import {
  ALLOCATION_CONTEXT,
  blockSizes,
  exportSummary,
  greeting,
  HandshakeFlag,
  Info,
  isOptionError,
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

export interface BlockLimits {
  readonly minimum: number;
  readonly preferred: number;
  readonly maximum: number;
}

/** What a server says of its export. */
export interface ExportTerms {
  readonly size: number;
  /** Of `ExportFlag`. */
  readonly flags: number;
  readonly limits: BlockLimits;
  /** The server's number for `base:allocation`, if it reports holes. */
  readonly allocationContext: number | undefined;
}

/** Those of a server that states none. */
const DEFAULT_LIMITS: BlockLimits = { minimum: 1, preferred: 4096, maximum: MAX_PAYLOAD };
const LARGEST_MINIMUM_BLOCK = 65536;

const REFUSALS = new Map<number, string>([
  [OptionReply.unknownExport, "has no such export"],
  [OptionReply.forbidden, "forbids it"],
  [OptionReply.tlsRequired, "requires TLS, so its URI must start with nbds"],
  [OptionReply.shutdown, "is shutting down"],
]);

interface FinalReply {
  readonly type: number;
  readonly payload: PayloadReader;
}

/** The client's side of the handshake, in any style. The caller bounds the time. */
export class ClientHandshake {
  readonly #input: SocketReader;
  readonly #output: SocketWriter;
  readonly #name: string;

  constructor(input: SocketReader, output: SocketWriter, exportName: string) {
    this.#input = input;
    this.#output = output;
    this.#name = exportName;
  }

  async run(startTls: StartTls | undefined): Promise<ExportTerms> {
    const { magic, style } = greeting.decode(await this.#input.read(greeting.size));
    if (magic !== Magic.greeting) throw protocolError(`this is no NBD server: it greets with ${hex(magic)}`);
    if (style === Magic.oldstyle)
      throw protocolError("the server speaks the oldstyle protocol, which is not supported");
    if (style !== Magic.option) throw protocolError(`the server greets in the unknown style ${hex(style)}`);
    const offered = new PayloadReader(await this.#input.read(2)).u16();
    const flags = offered & (HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes);
    await this.#output.sendAndWait(u32(flags));
    if (!startTls) return this.#enter(flags);
    const isOffered =
      flags & HandshakeFlag.fixedNewstyle && (await this.#ask(Option.startTls, [])).type === OptionReply.ack;
    if (!isOffered) throw new NbdError("NBD_REFUSED", "the server does not offer TLS");
    await startTls(this.#input.buffered);
    // In TLS 1.3 a client's handshake ends before the server has judged its certificate.
    return this.#enter(flags).catch((cause) => {
      if (!isDisconnection(cause)) throw cause;
      const problem = `the server ended TLS at once, so it may not accept this client's credentials (${cause.message})`;
      throw new NbdError("NBD_REFUSED", problem, { cause });
    });
  }

  async #enter(flags: number): Promise<ExportTerms> {
    // Without fixed newstyle, a server hangs up on any option but the export's name.
    const terms = flags & HandshakeFlag.fixedNewstyle ? await this.#negotiate() : undefined;
    return terms ?? this.#enterByName(flags & HandshakeFlag.noZeroes ? 0 : LEGACY_PADDING);
  }

  /** Gives nothing if the server is too old for GO. */
  async #negotiate(): Promise<ExportTerms | undefined> {
    const isStructured = (await this.#ask(Option.structuredReply, [])).type === OptionReply.ack;
    const allocationContext = isStructured ? await this.#chooseAllocationContext() : undefined;
    let summary: Pick<ExportTerms, "size" | "flags"> | undefined;
    let limits = DEFAULT_LIMITS;
    const query = [counted(this.#name), u16(1), u16(Info.blockSize)];
    const { type, payload } = await this.#ask(Option.go, query, (partType, part) => {
      const info = partType === OptionReply.info ? part.u16() : undefined;
      if (info === Info.export) summary = readSummary(part.bytes(exportSummary.size));
      if (info === Info.blockSize) limits = readLimits(part.bytes(blockSizes.size));
    });
    if (type === OptionReply.unsupported) return undefined;
    if (type !== OptionReply.ack) {
      const reason = REFUSALS.get(type) ?? `gives the error ${hex(type)}`;
      const detail = payload.remaining > 0 ? `: ${quoted(payload.rest())}` : "";
      throw new NbdError("NBD_REFUSED", `asked for the export ${quoted(this.#name)}, the server ${reason}${detail}`);
    }
    if (!summary) throw protocolError("the server did not state the export's size");
    return { ...summary, limits, allocationContext };
  }

  async #chooseAllocationContext(): Promise<number | undefined> {
    let chosen: number | undefined;
    const query = [counted(this.#name), u32(1), counted(ALLOCATION_CONTEXT)];
    const { type } = await this.#ask(Option.setMetaContext, query, (partType, part) => {
      if (partType !== OptionReply.metaContext) return;
      const id = part.u32();
      if (part.rest() === ALLOCATION_CONTEXT) chosen = id;
    });
    return type === OptionReply.ack ? chosen : undefined;
  }

  async #enterByName(padding: number): Promise<ExportTerms> {
    await this.#send(Option.exportName, [Buffer.from(this.#name)]);
    const reply = await this.#input.read(exportSummary.size + padding).catch((cause) => {
      const problem = `the server hung up when asked for the export ${quoted(this.#name)}, so it may have none such`;
      throw new NbdError("NBD_REFUSED", problem, { cause });
    });
    return { ...readSummary(reply), limits: DEFAULT_LIMITS, allocationContext: undefined };
  }

  /** Sends an option and gives its last reply, an acknowledgement or an error. Those before it go to `onPart`. */
  async #ask(
    option: number,
    parts: Uint8Array[],
    onPart?: (type: number, payload: PayloadReader) => void,
  ): Promise<FinalReply> {
    await this.#send(option, parts);
    for (;;) {
      const header = optionReplyHeader.decode(await this.#input.read(optionReplyHeader.size));
      const { magic, type, length } = header;
      if (magic !== Magic.optionReply) throw protocolError(`an option's reply starts with ${hex(magic)}`);
      if (header.option !== option) throw protocolError(`option ${option} got the reply to option ${header.option}`);
      if (length > MAX_OPTION_LENGTH) throw protocolError(`a reply of ${length} bytes exceeds ${MAX_OPTION_LENGTH}`);
      const payload = new PayloadReader(await this.#input.read(length));
      if (type === OptionReply.ack || isOptionError(type)) return { type, payload };
      onPart?.(type, payload);
    }
  }

  #send(option: number, parts: Uint8Array[]): Promise<void> {
    const payload = Buffer.concat(parts);
    const header = optionHeader.encode({ magic: Magic.option, option, length: payload.length });
    return this.#output.sendAndWait(header, payload);
  }
}

function readSummary(bytes: Uint8Array): Pick<ExportTerms, "size" | "flags"> {
  const { size, flags } = exportSummary.decode(bytes);
  if (size > Number.MAX_SAFE_INTEGER) throw protocolError(`an export of ${size} bytes exceeds 2^53 - 1`);
  return { size: Number(size), flags };
}

function readLimits(bytes: Uint8Array): BlockLimits {
  const { minimum, preferred, maximum } = blockSizes.decode(bytes);
  const arePowersOfTwo = [minimum, preferred].every(isPowerOfTwo);
  if (!arePowersOfTwo || minimum > LARGEST_MINIMUM_BLOCK || maximum < minimum) {
    throw protocolError(
      `the block sizes make no sense: minimum ${minimum}, preferred ${preferred}, maximum ${maximum}`,
    );
  }
  return { minimum, preferred, maximum };
}
