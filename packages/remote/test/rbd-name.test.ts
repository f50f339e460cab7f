import fc from "fast-check";
import { expect, test } from "vitest";
import { parseRbdName, titleOf } from "../src/rbd/name.ts";

const KEY = `AQ${"x".repeat(36)}==`;

test("a name has QEMU's parts, and a backslash keeps a separator", () => {
  expect(parseRbdName("rbd:p/i")).toEqual({ pool: "p", namespace: "", image: "i", snapshot: "", options: [] });
  expect(parseRbdName("rbd:p/n/i\\@1@s:id=a@b:mon host=h\\:6789\\;g\\:6789:log-file=/a=b:")).toEqual({
    pool: "p",
    namespace: "n",
    image: "i@1",
    snapshot: "s",
    options: [
      ["id", "a@b"],
      ["mon_host", "h:6789;g:6789"],
      ["log_file", "/a=b"],
    ],
  });
});

test("a title reads back as the same image", () => {
  const part = (minLength) => fc.string({ unit: fc.constantFrom(..."a/@:\\= é"), minLength });
  const name = fc.record({ pool: part(1), namespace: part(0), image: part(1), snapshot: part(0) });
  fc.assert(fc.property(name, (parts) => void expect(parseRbdName(titleOf(parts))).toEqual({ ...parts, options: [] })));
});

test.each(["", "image", "/i", "p/", "p//i", "p/i@", "p/i@s@t", "a/b/c/d", "p/i:id", "p/i:mon_host=h:6789", "p/i\n"])(
  "rbd:%j is refused",
  (rest) => expect(() => parseRbdName(`rbd:${rest}`)).toThrow(expect.objectContaining({ code: "INVALID_ARGUMENT" })),
);

test.each([":key=", ": key =", ":k\\ey=", ":", ":keyring=", ":secret=", ",key="])(
  "a key after %j is refused, and not repeated",
  (before) => {
    expect(() => parseRbdName(`rbd:p/i${before}${KEY}`)).toThrow(/^(?!.*xxx)/);
  },
);
