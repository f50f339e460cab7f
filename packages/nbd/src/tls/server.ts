import { createSecureContext, createServer, type TlsOptions } from "node:tls";
import { checkFlags } from "@guestio/disk";
import { checkOptions, invalidArgument } from "@guestio/errors";
import { NbdError } from "../errors.ts";
import type { Secure } from "../transport/stream.ts";
import { hungUp } from "../transport/transport.ts";
import { MIN_VERSION, PSK_CIPHERS, readCertificates, readKeys, reasonOf } from "./credentials.ts";

export interface NbdTlsOptions {
  /** A folder with `server-cert.pem`, `server-key.pem`, `ca-cert.pem` and perhaps `ca-crl.pem`. Give this or `pskFile`. */
  readonly certificates?: string | undefined;
  /** Each client needs a certificate that `ca-cert.pem` has signed. The default is true. */
  readonly verifyPeer?: boolean | undefined;
  /** A file of pre-shared keys, `USER:HEXKEY` on each line, or a folder that has one named `keys.psk`. */
  readonly pskFile?: string | undefined;
}

function settingsOf(options: NbdTlsOptions): TlsOptions {
  checkOptions("tls", options, ["certificates", "verifyPeer", "pskFile"]);
  checkFlags("tls", { verifyPeer: options.verifyPeer });
  const { certificates, pskFile, verifyPeer = true } = options;
  const path = certificates ?? pskFile;
  if (typeof path !== "string" || path === "" || (certificates !== undefined && pskFile !== undefined)) {
    throw invalidArgument("TLS needs either a folder of certificates or a file of pre-shared keys");
  }
  if (pskFile !== undefined) {
    if (!verifyPeer) throw invalidArgument("TLS with pre-shared keys always verifies its peer");
    const keys = readKeys(pskFile);
    return { ciphers: PSK_CIPHERS, pskCallback: (_, user) => keys.get(user) ?? null };
  }
  const files = readCertificates(path, "server", verifyPeer);
  try {
    createSecureContext(files);
  } catch (error) {
    throw invalidArgument(`${path}: TLS cannot use the server's certificate and key: ${reasonOf(error)}`);
  }
  return { ...files, requestCert: verifyPeer, rejectUnauthorized: verifyPeer };
}

/** Reads the credentials now, so that a mistake in them shows before any client comes. */
export function serverTls(options: NbdTlsOptions): Secure {
  const settings = { ...settingsOf(options), minVersion: MIN_VERSION } as const;
  return (socket) =>
    new Promise((resolve, reject) => {
      // Only Node's server class verifies clients. One for each socket tells whose handshake has ended.
      const server = createServer(settings, resolve).on("tlsClientError", (cause, { authorizationError }) => {
        const problem = `its TLS handshake failed: ${authorizationError ?? reasonOf(cause)}`;
        reject(new NbdError("NBD_REFUSED", problem, { cause }));
      });
      server.emit("connection", socket);
      // The reason for a refusal is reported just after the socket has closed.
      socket.once("close", () => setImmediate(() => reject(hungUp())));
    });
}
