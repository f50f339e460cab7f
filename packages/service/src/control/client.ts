import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { text } from "node:stream/consumers";
import { codeOf, GuestioError, messageOf, printable } from "@guestio/errors";
import { ServiceError } from "../errors.ts";
import { type Operations, operationsBy, wordOf } from "../operations.ts";
import { socketPathOf } from "./socket-path.ts";

const PROBLEMS: Readonly<Record<string, string>> = {
  ENOENT: "there is no such socket; a server makes one with --control",
  ECONNREFUSED: "no server is listening there",
  EACCES: "only the server's user may use it",
  ECONNRESET: "the server hung up without an answer; it may have stopped, or this is not its control socket",
  HPE_INVALID_CONSTANT: "this is not a control socket",
};

/** The operations of the server at a control socket. Each call connects anew, so it outlasts a restart. */
export function connectService(socket: string): Operations {
  const socketPath = socketPathOf(socket);
  return operationsBy(async (name, options) => {
    let answer: { error?: { code: string; message: string } };
    let isRefusal: boolean;
    try {
      const sent = request({ socketPath, method: "POST", path: `/${wordOf(name)}`, agent: false });
      const [response] = (await once(sent.end(JSON.stringify(options)), "response")) as [IncomingMessage];
      isRefusal = response.statusCode !== 200;
      answer = JSON.parse(await text(response));
    } catch (cause) {
      const problem = PROBLEMS[codeOf(cause) ?? ""] ?? printable(messageOf(cause));
      throw new ServiceError("SERVICE_UNREACHABLE", `${socket}: ${problem}`, { cause });
    }
    if (!isRefusal) return answer;
    const { code = "SERVICE_UNREACHABLE", message = `${socket}: this is not a control socket` } = answer?.error ?? {};
    throw new GuestioError(code, printable(String(message)));
  });
}
