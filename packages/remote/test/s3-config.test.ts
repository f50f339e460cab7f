// Nothing here connects: AWS's own addresses are only computed.
import { mkdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { scratchFolder } from "../../../test/support/scratch.ts";
import { parseS3Url } from "../src/index.ts";
import { readConfig, urlOf } from "../src/s3/config.ts";
import { partLengthOf } from "../src/s3/upload.ts";

function configWith({ config = "", credentials = "", options = {}, ...env }) {
  const HOME = scratchFolder();
  mkdirSync(`${HOME}/.aws`);
  for (const [name, text] of Object.entries({ config, credentials })) writeFileSync(`${HOME}/.aws/${name}`, text);
  return readConfig(options, { HOME, ...env });
}

const keys = (id) => `aws_access_key_id = ${id}\naws_secret_access_key = hush/+=\n`;
const IN_ENV = { AWS_ACCESS_KEY_ID: "env", AWS_SECRET_ACCESS_KEY: "hush/+=" };
const SERVICES =
  "[default]\nendpoint_url = http://all\nservices = own\n[services own]\ns3 =\n  endpoint_url = http://s3\n";

test.each([
  [{}, "vms", "https://vms.s3.us-east-1.amazonaws.com/a"],
  [{ AWS_REGION: "eu-west-1", AWS_DEFAULT_REGION: "x" }, "my.vms", "https://s3.eu-west-1.amazonaws.com/my.vms/a"],
  [{ config: "[default]\nregion=cn-north-1" }, "vms", "https://vms.s3.cn-north-1.amazonaws.com.cn/a"],
  [
    { AWS_USE_FIPS_ENDPOINT: "true", AWS_USE_DUALSTACK_ENDPOINT: "TRUE" },
    "vms",
    "https://vms.s3-fips.dualstack.us-east-1.amazonaws.com/a",
  ],
  [{ AWS_ENDPOINT_URL: "http://all:9000/s3/", config: SERVICES }, "vms", "http://all:9000/s3/vms/a"],
  [{ AWS_ENDPOINT_URL: "http://all", AWS_ENDPOINT_URL_S3: "http://s3" }, "vms", "http://s3/vms/a"],
  [{ AWS_ENDPOINT_URL: "http://all", options: { endpoint: "http://own" } }, "vms", "http://own/vms/a"],
  [{ config: SERVICES }, "vms", "http://s3/vms/a"],
  [
    { config: SERVICES, AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: "true" },
    "vms",
    "https://vms.s3.us-east-1.amazonaws.com/a",
  ],
  [{ config: "[default]\ns3 =\n\taddressing_style = virtual\nendpoint_url = https://x" }, "vms", "https://vms.x/a"],
])("with %j the bucket %s is at %s", async (given, bucket, expected) => {
  expect(urlOf(await configWith(given), { bucket, key: "a" }).href).toBe(expected);
});

test.each([
  [{}, undefined],
  [{ config: `[default]\n${keys("config")}` }, "config"],
  [{ config: `[default]\n${keys("config")}`, credentials: `[default]\n${keys("file")}` }, "file"],
  [{ credentials: `[default]\n${keys("file")}[b]\n${keys("b")}`, AWS_PROFILE: "b" }, "b"],
  [{ config: `[profile  "a b"] # mine\n${keys("b")}`, AWS_PROFILE: "a b" }, "b"],
  [{ credentials: `[b]\n${keys("b")}`, AWS_PROFILE: "b", ...IN_ENV }, "env"],
  [{ credentials: `[b]\n${keys("b")}`, options: { profile: "b" }, ...IN_ENV }, "b"],
  [{ config: "[default]\nrole_arn = x", ...IN_ENV }, "env"],
  [
    { credentials: "\ufeff; note\r\n[default]\r\n  AWS_ACCESS_KEY_ID: w ; mine\r\n  aws_secret_access_key=hush/+=" },
    "w",
  ],
])("with %j the keys are those of %s", async (given, accessKeyId) => {
  expect((await configWith(given)).credentials).toEqual(accessKeyId && { accessKeyId, secretAccessKey: "hush/+=" });
});

test.each([
  [{ AWS_SECRET_ACCESS_KEY: "hush" }, /the environment has only one of/],
  [{ AWS_PROFILE: "b" }, /has no \[profile b\]/],
  [{ config: `[default]\nrole_arn = x\n${keys("a")}` }, /has role_arn.*export-credentials/],
  [{ config: "[default]\ncredential_process = echo hush" }, /has credential_process/],
  [{ config: "[default]\nservices = gone" }, /has no \[services gone\]/],
  [{ credentials: "[default]\nhush" }, /credentials, line 2: expected/],
  [{ AWS_ENDPOINT_URL: "store:9000" }, /must be an http/],
  [{ AWS_ENDPOINT_URL: "http://a:hush@store" }, /without a user/],
  [{ AWS_REGION: "x.example/" }, /not the name of a region/],
  [{ AWS_MAX_ATTEMPTS: "0" }, /AWS_MAX_ATTEMPTS must be/],
  [{ AWS_CA_BUNDLE: "/nowhere" }, /AWS_CA_BUNDLE.*nowhere/],
  [{ AWS_CA_BUNDLE: "/dev/zero" }, /AWS_CA_BUNDLE.*more than 16 MiB/],
  [{ AWS_CONFIG_FILE: "/dev/zero" }, /zero: it has more than 16 MiB/],
])("%j is refused with %s, and without the secret", async (given, message) => {
  const error = await configWith(given).catch((thrown) => thrown);
  expect(error.message).toMatch(message);
  expect(error.message).not.toContain("hush");
});

test.each(["s3://", "s3://b", "s3://b/", "s3://b/dir/", "s3:///k", "s3://b/a/../k", "s3://b/\n", "s3://id:hush/x@b/k"])(
  "%j names no object",
  (text) => {
    const refusal = expect.objectContaining({ code: "INVALID_ARGUMENT", message: expect.not.stringContaining("hush") });
    expect(() => parseS3Url(text)).toThrow(refusal);
  },
);

test("the 10,000 parts of an upload hold what is expected, and are alike up to 500 GiB", () => {
  const lengthsFor = (expected) => Array.from({ length: 10_000 }, (_, index) => partLengthOf(index + 1, expected));
  const sum = (lengths) => lengths.reduce((total, length) => total + length);
  for (const gib of [0, 1, 63, 100, 500, 501, 2048, 7 * 1024]) {
    const lengths = lengthsFor(gib * 2 ** 30);
    expect(sum(lengths)).toBeGreaterThan(gib * 2 ** 30 * 1.01);
    expect(Math.min(...lengths)).toBeGreaterThanOrEqual(5 * 2 ** 20);
    expect(new Set(lengths).size).toBe(gib <= 500 ? 1 : 2);
  }
  expect(sum(lengthsFor(undefined))).toBeGreaterThan(2 ** 40);
});
