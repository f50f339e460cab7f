import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll } from "vitest";
import { outputOf } from "./run.ts";

const KEY = "0123456789abcdef".repeat(4);
const NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
const USAGE = "-addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature,keyEncipherment";

async function makePki(cwd) {
  mkdirSync(cwd);
  const openssl = (args) => outputOf("openssl", args.split(" "), { cwd });
  await openssl(`req -x509 ${NEW_KEY} -subj /CN=authority -keyout ca-key.pem -out ca-cert.pem`);
  for (const side of ["server", "client"]) {
    const names = `-subj /CN=${side} -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -addext extendedKeyUsage=${side}Auth`;
    const files = `-CA ca-cert.pem -CAkey ca-key.pem -keyout ${side}-key.pem -out ${side}-cert.pem`;
    await openssl(`req -x509 ${NEW_KEY} ${USAGE} ${names} ${files}`);
  }
  return openssl;
}

async function make(root) {
  const at = (name) => join(root, name);
  const [, , inRevoked] = await Promise.all(["good", "foreign", "revoked"].map((name) => makePki(at(name))));
  writeFileSync(at("revoked/index"), "");
  writeFileSync(at("revoked/config"), "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\n");
  const asAuthority = "ca -config config -cert ca-cert.pem -keyfile ca-key.pem";
  await inRevoked(`${asAuthority} -revoke client-cert.pem`);
  await inRevoked(`${asAuthority} -gencrl -crldays 2 -out ca-crl.pem`);

  for (const name of ["anonymous", "stranger", "psk", "wrongPsk"]) mkdirSync(at(name));
  for (const name of ["anonymous", "stranger"]) copyFileSync(at("good/ca-cert.pem"), at(`${name}/ca-cert.pem`));
  for (const file of ["client-cert.pem", "client-key.pem"]) copyFileSync(at(`foreign/${file}`), at(`stranger/${file}`));
  writeFileSync(at("psk/keys.psk"), `bob:${"11".repeat(32)}\nalice:${KEY}\n`);
  writeFileSync(at("wrongPsk/keys.psk"), `alice:${"22".repeat(32)}\n`);
  return { at, key: KEY };
}

/**
 * Gives a function that makes credentials, once for a test file. `at` gives their folders: `good`, `foreign` and `revoked`
 * each have an authority, a server and a client. `anonymous` and `stranger` trust the first, and have no certificate or a
 * foreign one. `psk` and `wrongPsk` have a key for alice.
 */
export function tlsCredentials() {
  const root = mkdtempSync(join(tmpdir(), "guestio-tls-"));
  afterAll(() => rmSync(root, { recursive: true }));
  let made;
  return () => {
    made ??= make(root);
    return made;
  };
}
