import { isIP } from "node:net";
import { type ConnectionOptions, checkServerIdentity, connect, createSecureContext } from "node:tls";
import { invalidArgument } from "@guestio/errors";
import type { Address } from "../address.ts";
import { NbdError } from "../errors.ts";
import type { Secure } from "../transport/stream.ts";
import type { TlsLocation } from "../uri.ts";
import { MIN_VERSION, PSK_CIPHERS, readCertificates, readKeys, reasonOf } from "./credentials.ts";

function withKey(pskFile: string, user: string | undefined): ConnectionOptions {
  const keys = readKeys(pskFile);
  if (user === undefined && keys.size > 1) {
    throw invalidArgument(`${pskFile}: it has keys for several users, so name one, as in nbds://USER@HOST`);
  }
  const [identity = ""] = user === undefined ? keys.keys() : [user];
  const psk = keys.get(identity);
  if (!psk) throw invalidArgument(`${pskFile}: it has no key for the user ${JSON.stringify(identity)}`);
  return {
    // With no authority to trust, a server that answers with a certificate instead of the key is refused.
    secureContext: createSecureContext({ ca: [], ciphers: PSK_CIPHERS, minVersion: MIN_VERSION }),
    pskCallback: () => ({ identity, psk }),
    checkServerIdentity: (_, certificate) => (certificate?.raw ? new Error("it does not use the key") : undefined),
    rejectUnauthorized: true,
  };
}

function withCertificates({ certificates, hostname, verifyPeer = true }: TlsLocation, address: Address) {
  const files = certificates === undefined ? {} : readCertificates(certificates, "client", verifyPeer);
  // A Unix socket has no name to check. That is safe under an authority of one's own, and not under a public one.
  const name = hostname ?? ("host" in address ? address.host : certificates === undefined ? "localhost" : undefined);
  try {
    return {
      secureContext: createSecureContext({ ...files, minVersion: MIN_VERSION }),
      servername: name === undefined || isIP(name) ? undefined : name,
      checkServerIdentity: (_, certificate) =>
        name === undefined ? undefined : checkServerIdentity(name, certificate),
      rejectUnauthorized: verifyPeer,
    } satisfies ConnectionOptions;
  } catch (error) {
    throw invalidArgument(`${certificates}: TLS cannot use the client's certificate and key: ${reasonOf(error)}`);
  }
}

/** Reads the credentials once, for every connection to the export. */
export function clientTls(tls: TlsLocation, address: Address): Secure {
  const settings = tls.pskFile === undefined ? withCertificates(tls, address) : withKey(tls.pskFile, tls.user);
  return (socket) =>
    new Promise((resolve, reject) => {
      const fail = (cause: unknown) =>
        reject(new NbdError("NBD_REFUSED", `the TLS handshake with the server failed: ${reasonOf(cause)}`, { cause }));
      const secured = connect({ ...settings, socket }, () => resolve(secured));
      secured.on("error", fail).on("close", () => fail("the connection was closed"));
    });
}
