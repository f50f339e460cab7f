import fc from "fast-check";
import { expect, test } from "vitest";
import { formatUri, parseUri } from "../src/uri.ts";

const tcp = (host, port = 10809) => ({ host, port });

test.each([
  ["nbd://example.com", tcp("example.com"), ""],
  ["NBD://example.com:99/", tcp("example.com", 99), ""],
  ["nbd://example.com//disk", tcp("example.com"), "/disk"],
  ["nbd://user@example.com/hello%20world", tcp("example.com"), "hello world"],
  ["nbd://[::1]:5/a/../b", tcp("::1", 5), "a/../b"],
  ["nbd:///disk", tcp("localhost"), "disk"],
  ["nbd://example.com/disk \r\n", tcp("example.com"), "disk"],
  ["nbd+unix:///disk?socket=/run/a+b=c%26d", { path: "/run/a+b=c&d" }, "disk"],
  ["nbd+unix://?socket=sock", { path: "sock" }, ""],
  ["nbd+unix:///?socket=10809", { path: "./10809" }, ""],
])("%s", (uri, address, exportName) => {
  expect(parseUri(uri)).toEqual({ address, exportName });
});

test("TLS takes libnbd's parameters", () => {
  expect(parseUri("nbds+unix://al%40ice@/?socket=s&tls-psk-file=a%20b").tls).toEqual({
    user: "al@ice",
    pskFile: "a b",
    verifyPeer: true,
  });
  expect(parseUri("NBDS://h?tls-hostname=n&tls-verify-peer=OFF").tls).toEqual({ hostname: "n", verifyPeer: false });
});

test("our own parameters are in seconds", () => {
  expect(parseUri("nbd://h?x-timeout=1.5&x-reconnect=0")).toMatchObject({ timeout: 1500, reconnect: 0 });
});

test.each([
  ["nbd://host?tls-certificates=pki", "needs a scheme that starts with nbds"],
  ["nbds://host?tls-psk-file=", "needs a value"],
  ["nbds://host?tls-verify-peer=maybe", "true or false"],
  ["nbds://host?tls-psk-file=k&tls-certificates=pki", "goes neither with"],
  ["nbds://host?tls-certificate=pki", 'did you mean "tls-certificates"'],
  ["nbd+vsock://3", "an NBD URI is"],
  ["nbd:host:10809", "an NBD URI is"],
  ["nbd://host:port", "is not HOST[:PORT]"],
  ["nbd://::1", "is not HOST[:PORT]"],
  ["nbd://host:65536", "0 to 65535"],
  ["nbd://host/100%", "bad % escape"],
  ["nbd://host/%00", "no NUL"],
  ["nbd://host?socket=s", "needs the scheme nbd+unix"],
  ["nbd+unix:///run/nbd.sock", "the socket is missing"],
  ["nbd+unix://disk?socket=s", "write nbd+unix:///disk"],
  ["nbd+unix:///?socket=a&socket=b", "given twice"],
  ["nbd://host?timeout=5", 'did you mean "x-timeout"'],
  ["nbd://host?x-timeout=5s", "a number of seconds"],
])("%s is refused", (uri, message) => {
  expect(() => parseUri(uri)).toThrow(message);
});

test("a URI that we print means what it was made from", () => {
  const text = fc.string({ unit: "grapheme", maxLength: 8 }).filter((string) => !string.includes("\0"));
  const address = fc.oneof(
    fc.string().map((name) => ({ path: `/${name}` })),
    fc.record({ host: fc.oneof(fc.ipV4(), fc.ipV6(), fc.constant("fe80::1%eth0")), port: fc.nat(65535) }),
  );
  fc.assert(
    fc.property(fc.record({ address, exportName: text }), (location) => {
      expect(parseUri(formatUri(location))).toEqual(location);
    }),
  );
});
