import { once } from "node:events";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { Server } from "node:net";
import { connect } from "node:tls";
import { ramDisk } from "@guestio/disk";
import { expect, onTestFinished, vi } from "vitest";
import { testWith } from "../../../test/support/peers.ts";
import { scratchFile } from "../../../test/support/scratch.ts";
import { tlsCredentials } from "../../../test/support/tls.ts";
import { checkDisk } from "../../testing/src/index.ts";
import { openNbd, serveNbd } from "../src/index.ts";
import { be16, be32, join, OPT, RawClient, REP, readerOf, text } from "./raw-client.ts";
import { optionReply, scriptedServer } from "./scripted-server.ts";
import { PATIENTLY, pattern } from "./served.ts";

const test = testWith({ openssl: "openssl" });
const credentials = tlsCredentials();
const TLS_REQUIRED = 0x80000005;
const withQuery = (uri, query) => `${uri}${uri.includes("?") ? "&" : "?"}${query}`;

async function served(tls, where = { socket: scratchFile("nbd.sock") }, disk = ramDisk(2 ** 20)) {
  const log = [];
  const server = await serveNbd({ secret: disk }, { ...where, tls, log: (line) => log.push(line) });
  onTestFinished(() => server.close());
  return { ...where, server, log, uri: server.uri };
}

test("the conformance suite passes over TLS", async () => {
  const { at } = await credentials();
  const { uri } = await served({ certificates: at("good") }, { port: 0 });
  expect(uri).toMatch(/^nbds:\/\/127\.0\.0\.1:\d+\/secret$/);
  const open = () => openNbd(withQuery(uri, `tls-certificates=${at("good")}`));
  await checkDisk(open, { requests: 60, reopen: open });
});

test("a client with a pre-shared key carries on over a restart of the server", async () => {
  const { at } = await credentials();
  const [tls, stored] = [{ pskFile: at("psk") }, ramDisk(2 ** 20)];
  const { uri, socket, server } = await served(tls, undefined, stored);
  await using disk = await openNbd(withQuery(uri.replace("://", "://alice@"), `tls-psk-file=${at("psk/keys.psk")}`));
  await disk.write(0, pattern(4096), { fua: true });
  await server.close();
  const bytes = Buffer.alloc(4096);
  await Promise.all([disk.read(0, bytes), served(tls, { socket }, stored)]);
  expect(bytes).toEqual(pattern(4096));
});

const certificates = (name) => (at) => ({ certificates: at(name) });
const keys = (at) => ({ pskFile: at("psk") });

test.for([
  [
    "a client without a certificate",
    certificates("good"),
    "tls-certificates=anonymous",
    /may not accept/,
    /certificate/,
  ],
  ["a foreign client", certificates("good"), "tls-certificates=stranger", /may not accept/, /UNABLE_TO|SIGNATURE/],
  ["a revoked client", certificates("revoked"), "tls-certificates=revoked", /may not accept/, /REVOKED/],
  ["a foreign server", certificates("foreign"), "tls-certificates=good", /handshake.*(signature|verify|self-signed)/],
  ["a server that no public authority knows", certificates("good"), "x-timeout=50", /handshake.*(verify|self-signed)/],
  ["another name", certificates("good"), "tls-hostname=other&tls-certificates=good", /other.*altnames/],
  ["a wrong key", keys, "tls-psk-file=wrongPsk", /TLS handshake/, /binder/],
  ["a certificate in place of the key", certificates("good"), "tls-psk-file=wrongPsk", /TLS handshake/],
  ["a client that has no key", keys, "tls-verify-peer=0", /TLS handshake/, /TLS handshake failed/],
])("%s is refused", async ([, tls, query, message, logged]) => {
  const { at } = await credentials();
  const { uri, log } = await served(tls(at));
  const located = query.replace(/(certificates|file)=(\w+)/, (_, key, name) => `${key}=${at(name)}`);
  await expect(openNbd(withQuery(uri, located))).rejects.toMatchObject({
    code: "DISK_OPEN_FAILED",
    message: expect.stringMatching(message),
  });
  if (logged) await vi.waitFor(() => expect(log.join()).toMatch(logged), PATIENTLY);
});

test("each side verifies its peer unless it is told not to", async () => {
  const { at } = await credentials();
  const { uri } = await served({ certificates: at("good"), verifyPeer: false });
  for (const query of [`tls-certificates=${at("anonymous")}`, "tls-verify-peer=false"]) {
    await using disk = await openNbd(withQuery(uri, query));
    expect(disk.size).toBe(2 ** 20);
  }
});

test("neither side falls back to plaintext", async () => {
  const { at } = await credentials();
  const [secured, plain] = [await served(keys(at)), await served(undefined)];
  await expect(openNbd(secured.uri.replace("nbds", "nbd"))).rejects.toThrow(/requires TLS, so its URI must start/);
  await expect(openNbd(plain.uri.replace("nbd", "nbds"))).rejects.toThrow(/does not offer TLS/);
});

test("before TLS nothing is listed, served or remembered", async () => {
  const { at, key } = await credentials();
  const { socket } = await served(keys(at));
  const client = await RawClient.greeted(socket);
  const choice = [text("secret"), be32(1), text("base:allocation")];
  const go = [text("secret"), be16(0)];
  const options = [[OPT.LIST], [OPT.INFO, ...go], [OPT.GO, ...go], [OPT.STRUCTURED], [OPT.LIST_META, ...choice], [99]];
  for (const option of options) {
    expect(await client.option(...option)).toEqual([{ type: TLS_REQUIRED, payload: Buffer.from("TLS comes first") }]);
  }
  expect(await client.option(OPT.STARTTLS, "x")).toMatchObject([{ type: REP.INVALID }]);
  expect(await client.option(OPT.STARTTLS)).toMatchObject([{ type: REP.ACK }]);

  const pskCallback = () => ({ identity: "alice", psk: Buffer.from(key, "hex") });
  client.socket = connect({ socket: client.socket, pskCallback, checkServerIdentity() {} });
  await once(client.socket, "secureConnect");
  client.read = readerOf(client.socket);
  expect(await client.option(OPT.STARTTLS)).toMatchObject([{ type: REP.INVALID }]);
  expect(await client.option(OPT.SET_META, ...choice)).toMatchObject([{ type: REP.INVALID }]);
  expect(await client.option(OPT.LIST)).toMatchObject([{ payload: text("secret") }, { type: REP.ACK }]);

  const old = await RawClient.greeted(socket);
  old.sendOption(OPT.EXPORT_NAME, "secret");
  expect(await old.isHungUpOn()).toBe(true);
});

test("plaintext that follows STARTTLS, or its reply, ends the connection", async () => {
  const { at } = await credentials();
  const { socket, log } = await served(keys(at));
  const client = await RawClient.greeted(socket);
  client.socket.write(join(...[OPT.STARTTLS, OPT.LIST].map((option) => join("IHAVEOPT", be32(option), be32(0)))));
  await client.read(20);
  expect(await client.isHungUpOn()).toBe(true);
  expect(log.join()).toMatch(/plaintext came after STARTTLS/);

  const option = (number) => join(optionReply(number, REP.ACK), optionReply(OPT.STRUCTURED, REP.ACK));
  const { uri } = await scriptedServer({ option });
  await expect(openNbd(uri.replace("nbd", "nbds"))).rejects.toThrow(/plaintext came after STARTTLS/);
});

test("a peer that goes silent in the TLS handshake holds up neither a client nor a closing server", async () => {
  const { at } = await credentials();
  const { socket, server } = await served(keys(at));
  const client = await RawClient.greeted(socket);
  await client.option(OPT.STARTTLS);
  await server.close();
  expect(await client.isHungUpOn()).toBe(true);

  const mute = await scriptedServer({
    option(number, peer) {
      if (number === OPT.STARTTLS) peer.write(optionReply(number, REP.ACK));
      peer.cork();
      return "";
    },
  });
  await expect(openNbd(mute.uri.replace("nbd", "nbds"), { timeout: 300 })).rejects.toThrow(/did not finish its/);
});

test("bad credentials are refused at the start, by name and without their content", async () => {
  const { at, key } = await credentials();
  const refusal = (tls) =>
    served(tls).then(
      () => "",
      (error) => `${error.code} ${error.message}`,
    );
  const pskFile = scratchFile();
  for (const content of [key, `alice:${key}0`, `alice:${key}\nalice:${key}`, `alice:${key.repeat(9)}`, "\n"]) {
    writeFileSync(pskFile, content);
    const message = await refusal({ pskFile });
    expect(message).toMatch(/^INVALID_ARGUMENT .*: (line \d|it holds no)/);
    expect(message).not.toContain(key.slice(0, 16));
  }
  writeFileSync(pskFile, `alice:${key.toUpperCase()} \r\n\r\n`);
  expect(await refusal({ pskFile })).toBe("");

  const mixed = scratchFile("mixed");
  cpSync(at("good"), mixed, { recursive: true });
  writeFileSync(`${mixed}/server-key.pem`, readFileSync(at("foreign/server-key.pem")));
  expect(await refusal({ certificates: mixed })).toMatch(/cannot use the server's certificate and key: key values/);
  writeFileSync(`${mixed}/ca-cert.pem`, "");
  expect(await refusal({ certificates: mixed })).toMatch(/ca-cert.pem: it holds no certificate/);
  expect(await refusal({ certificates: at("anonymous") })).toMatch(/server-cert.pem: TLS cannot read it/);
  for (const tls of [{}, { certificates: mixed, pskFile }]) expect(await refusal(tls)).toMatch(/needs either/);
  await expect(openNbd(`nbds+unix:///?socket=${mixed}/none&tls-psk-file=${at("psk")}`)).rejects.toThrow(
    /several users/,
  );
});

test.for([
  ["0.0.0.0", false, true],
  ["::", false, true],
  ["192.0.2.1", false, true],
  ["::ffff:192.0.2.1", false, true],
  ["0.0.0.0", true, false],
  ["127.8.9.1", false, false],
  ["::1", false, false],
  ["::ffff:127.0.0.1", false, false],
])("bound to %s with TLS %s, a warning is %s", async ([address, hasTls, warns]) => {
  // The server listens on loopback, and is only told otherwise.
  const spy = vi.spyOn(Server.prototype, "address").mockReturnValue({ address, port: 10809, family: "" });
  onTestFinished(() => spy.mockRestore());
  const { log } = await served(hasTls ? keys((await credentials()).at) : undefined, { port: 0 });
  expect(log).toEqual(warns ? [expect.stringMatching(/^warning: nbd:.* has no TLS/)] : []);
});
