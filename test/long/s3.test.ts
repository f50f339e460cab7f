// Reads from and writes to a real S3 store.
import { ok } from "node:assert";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { afterAll, expect, vi } from "vitest";
import { Disk, faults, openDisk, originsOf, s3Disk } from "../../entries/disk.ts";
import { convertImage, describeImage } from "../../entries/image.ts";
import { checkDisk } from "../../entries/testing.ts";
import { answering, certificate, webServer } from "../../packages/remote/test/web-server.ts";
import { fieldsOf, MINIO, newBucket, startMinio } from "../support/minio.ts";
import { testWith } from "../support/peers.ts";
import { COMMAND, guestio, outputOf } from "../support/run.ts";
import { scratchFile, scratchFolder } from "../support/scratch.ts";
import { guestioServe, startForTest } from "../support/serve.ts";

const test = testWith({ ...MINIO, "qemu-img": "qemu-utils", openssl: "openssl" });
const MIB = 2 ** 20;

let starting;
const store = () => {
  starting ??= startMinio();
  return starting;
};
afterAll(async () => (await starting)?.stop());
const freshBucket = async () => newBucket(await store());

/** Its data makes three parts in any format, with or without compression. */
const contents = Buffer.concat([
  randomBytes(9 * MIB),
  Buffer.alloc(3 * MIB),
  Buffer.alloc(MIB, "text"),
  randomBytes(8 * MIB + 512),
]);
const small = contents.subarray(0, MIB);

function fileOf(bytes, name = "disk.raw") {
  const path = scratchFile(name);
  writeFileSync(path, bytes);
  return path;
}

async function expectDisk(source, expected, options = {}) {
  await using disk = await openDisk(source, options);
  const bytes = Buffer.alloc(disk.size);
  await disk.read(0, bytes);
  ok(bytes.equals(expected), `${source} has other bytes`);
}

async function expectNothingLeft(bucket, key) {
  expect({ objects: await bucket.objects(), uploads: await bucket.uploads(key) }).toEqual({ objects: [], uploads: [] });
}

const CALLS = {
  create: /^POST .*uploads=/,
  earlierPart: /^PUT .*partNumber=2/,
  part: /^PUT .*partNumber=3/,
  complete: /^POST .*uploadId/,
  abort: /^DELETE/,
};
const denied = answering(403, {}, "<Error><Code>AccessDenied</Code></Error>");

/** Has the gateway give calls of one kind to `handle`, up to `count` of them. */
function intercept({ gateway }, kind, handle, count = Number.POSITIVE_INFINITY) {
  const others = gateway.handle;
  let seen = 0;
  gateway.handle = (request, response) =>
    (CALLS[kind].test(`${request.method} ${request.url}`) && seen++ < count ? handle : others)(request, response);
}

/** Uploads a qcow2 image on a qcow2 image on a raw file, all made by QEMU, and gives what the top one holds. */
async function putChain(bucket) {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, "base.raw"), small);
  const expected = Buffer.from(small);
  for (const [name, below, format, fill] of [
    ["mid #1.qcow2", "base.raw", "raw", 1],
    ["top.qcow2", "./mid #1.qcow2", "qcow2", 2],
  ]) {
    await outputOf("qemu-img", ["create", "-f", "qcow2", "-b", below, "-F", format, name], { cwd });
    await outputOf("qemu-io", ["-c", `write -P ${fill} ${fill * 100}k 70k`, name], { cwd });
    expected.fill(fill, fill * 100 * 1024, (fill * 100 + 70) * 1024);
  }
  for (const name of ["base.raw", "mid #1.qcow2", "top.qcow2"])
    await bucket.put(`vm/${name}`, readFileSync(join(cwd, name)));
  return expected;
}

test("an object, a backing chain and an overlay on it pass the conformance suite", async () => {
  const bucket = await freshBucket();
  const options = { contents: await putChain(bucket), requests: 50 };
  const top = `${bucket.url}/vm/top.qcow2`;
  await checkDisk(() => s3Disk(`${bucket.url}/vm/base.raw`, { blockSize: 65_536, cacheSize: MIB / 2 }), {
    ...options,
    contents: small,
  });
  await checkDisk(() => openDisk(top), options);
  await checkDisk(() => openDisk(top, { layers: ["overlay"] }), options);
  expect(await describeImage(top)).toMatchObject({ format: "qcow2", size: MIB, needsFormatOption: false });
});

test("a backing name stays in its image's folder unless it is trusted, and in its bucket even then", async () => {
  const bucket = await freshBucket();
  await bucket.put("base.raw", small);
  for (const name of ["../base.raw", "/base.raw", "../../../base.raw"]) {
    const path = scratchFile("top.qcow2");
    await outputOf("qemu-img", ["create", "-u", "-f", "qcow2", "-b", name, "-F", "raw", path, "1M"]);
    await bucket.put("vm/top.qcow2", readFileSync(path));
    await expect(openDisk(`${bucket.url}/vm/top.qcow2`)).rejects.toThrow(`is outside ${bucket.url}/vm/;`);
    await expectDisk(`${bucket.url}/vm/top.qcow2`, small, { trustBacking: true });
  }
});

test("a key is taken as it stands, and an object may be empty, short or packed", async () => {
  const bucket = await freshBucket();
  const key = "a b/c+d=%41?e#f*(ü)!.raw";
  await convertImage(fileOf(small), `${bucket.url}/${key}`);
  expect(await bucket.objects()).toEqual([key]);
  await expectDisk(`${bucket.url}/${key}`, small);
  await convertImage(fileOf(""), `${bucket.url}/empty`);
  await expectDisk(`${bucket.url}/empty`, Buffer.alloc(0));
  await bucket.put("short", Buffer.from("x"));
  await expectDisk(`${bucket.url}/short`, Buffer.alloc(512).fill("x", 0, 1));
  await bucket.put("disk.raw.gz", gzipSync(small));
  await convertImage(`${bucket.url}/disk.raw.gz`, `${bucket.url}/unpacked.qcow2`);
  await expectDisk(`${bucket.url}/unpacked.qcow2`, small);
});

test("an object that is replaced fails the reads of those who have it open, and gets another version", async () => {
  const bucket = await freshBucket();
  await bucket.put("disk", small);
  await using before = await openDisk(`${bucket.url}/disk`);
  await bucket.put("disk", randomBytes(MIB));
  await expect(before.read(MIB / 2, new Uint8Array(512))).rejects.toThrow(
    /has changed since it was opened: it has another ETag$/,
  );
  await using after = await openDisk(`${bucket.url}/disk`);
  expect(originsOf(after)[0].version).not.toBe(originsOf(before)[0].version);
});

test("the store takes the right keys, a session's too, in the region that it names, and no others", async () => {
  const bucket = await freshBucket();
  const source = `${bucket.url}/disk`;
  vi.stubEnv("AWS_REGION", "us-west-2");
  await convertImage(fileOf(small), source);
  await expectDisk(source, small);
  await expect(openDisk(`${source}2`)).rejects.toThrow(/404 NoSuchKey/);
  await expect(convertImage(source, "s3://no-bucket/disk")).rejects.toThrow(/cannot write it: .* 404 NoSuchBucket/);

  vi.stubEnv("AWS_SECRET_ACCESS_KEY", "hush-wrong");
  const { status, stdout, stderr } = await guestio(["image", "info", source]);
  expect([status, stdout]).toEqual([1, ""]);
  expect(stderr).toMatch(/^guestio: s3:.* 403 SignatureDoesNotMatch[^\n]*\n$/);
  expect(stderr).not.toContain("hush");

  const session = await (await store()).call("POST", "/", "Action=AssumeRole&Version=2011-06-15", "sts");
  vi.stubEnv("AWS_ACCESS_KEY_ID", fieldsOf(session, "AccessKeyId")[0]);
  vi.stubEnv("AWS_SECRET_ACCESS_KEY", fieldsOf(session, "SecretAccessKey")[0]);
  await expect(openDisk(source)).rejects.toThrow(/answered 40[03]/);
  vi.stubEnv("AWS_SESSION_TOKEN", fieldsOf(session, "SessionToken")[0]);
  await expectDisk(source, small);

  for (const name of ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]) vi.stubEnv(name, "");
  await expect(openDisk(source)).rejects.toThrow(/403 AccessDenied.*no credentials were found/);
  const Resource = `arn:aws:s3:::${source.slice("s3://".length)}`;
  await bucket.allow({ Effect: "Allow", Principal: "*", Action: "s3:GetObject", Resource });
  await expectDisk(source, small);
});

test("signatures hold with the bucket in the host's name, through a proxy, and over TLS", async () => {
  const bucket = await freshBucket();
  const { key, cert } = await certificate();
  vi.stubEnv("AWS_ENDPOINT_URL", (await webServer(bucket.pass, { key, cert })).origin);
  await expect(convertImage(fileOf(small), `${bucket.url}/disk`)).rejects.toThrow(/self.signed certificate(?!.*tried)/);
  vi.stubEnv("AWS_CA_BUNDLE", fileOf(cert, "bundle.pem"));
  await convertImage(fileOf(small), `${bucket.url}/disk`);

  const { port } = new URL(bucket.gateway.origin);
  vi.stubEnv("AWS_ENDPOINT_URL", `http://localhost:${port}`);
  vi.stubEnv("AWS_CONFIG_FILE", fileOf("[default]\ns3 =\n  addressing_style = virtual", "config"));
  vi.stubEnv("http_proxy", bucket.gateway.origin);
  vi.stubEnv("no_proxy", "example.invalid");
  await convertImage(`${bucket.url}/disk`, `${bucket.url}/copy`);
  expect(bucket.gateway.requests[0].url).toBe(`${bucket.url.replace("s3", "http")}.localhost:${port}/disk`);
  ok((await bucket.get("copy")).equals(small));
});

test.each([
  ["disk.raw", "raw", {}],
  ["disk.qcow2", "qcow2", {}],
  ["disk.qcow2", "qcow2", { compress: "zlib" }],
  ["disk.qcow2", "qcow2", { clusterSize: 2 * MIB }],
  ["disk.vmdk", "vmdk", {}],
  ["disk.vhd", "vpc", { vhdType: "fixed" }],
  ["disk.vhdx", "vhdx", { blockSize: MIB }],
])("QEMU reads the %s (%s, %j) that convert has uploaded", async (key, format, options) => {
  const bucket = await freshBucket();
  const source = fileOf(contents);
  await convertImage(source, `${bucket.url}/${key}`, options);
  expect(bucket.gateway.requests.filter(({ method }) => method === "PUT").length).toBeGreaterThan(2);
  const copy = fileOf(await bucket.get(key), key);
  await outputOf("qemu-img", ["compare", "-f", "raw", "-F", format, source, copy]);
  if (format === "qcow2") await outputOf("qemu-img", ["check", copy]);
  expect(await bucket.uploads(key)).toEqual([]);
});

test("a stream of unknown length is uploaded", async () => {
  const bucket = await freshBucket();
  await convertImage(Readable.from([contents]), `${bucket.url}/disk.qcow2`);
  await expectDisk(`${bucket.url}/disk.qcow2`, contents);
});

test("an object is replaced only by force, even if it appears at the last moment", async () => {
  const bucket = await freshBucket();
  const [source, target] = [fileOf(small), `${bucket.url}/disk`];
  const overtake = (request, response) =>
    bucket.put("disk", Buffer.from("theirs")).then(() => bucket.pass(request, response));
  intercept(bucket, "complete", overtake, 1);
  for (let tries = 0; tries < 2; tries++)
    await expect(convertImage(source, target)).rejects.toThrow(/it exists; image convert --force/);
  await expect(convertImage(source, target, { existing: true })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  expect([String(await bucket.get("disk")), await bucket.uploads("disk")]).toEqual(["theirs", []]);
  await convertImage(source, target, { force: true });
  await expectDisk(target, small);
});

test("an upload outlasts lost answers, a damaged part and a failure after status 200", async () => {
  const bucket = await freshBucket();
  const loseAnswer = (request, response) => bucket.pass(request, response, () => response.destroy());
  async function damage(request, response) {
    const body = Buffer.concat(await request.toArray());
    body[0] ^= 1;
    const { method, url, headers } = request;
    bucket.pass(Object.assign(Readable.from([body]), { method, url, headers }), response);
  }
  for (const kind of ["create", "part", "complete"]) intercept(bucket, kind, loseAnswer, 1);
  intercept(bucket, "part", damage, 1);
  intercept(bucket, "complete", answering(200, {}, " <Error><Code>InternalError</Code></Error>"), 1);
  intercept(bucket, "complete", answering(501, {}, "<Error><Code>NotImplemented</Code></Error>"), 1);
  await convertImage(fileOf(contents), `${bucket.url}/disk`);
  ok((await bucket.get("disk")).equals(contents));
  expect(await bucket.uploads("disk")).toEqual([]);
});

test.each([
  ["part", denied, "DISK_IO"],
  ["part", answering(507), "DISK_NO_SPACE"],
  ["part", (request) => request.destroy(), "DISK_IO"],
  ["part", answering(307, { location: "/elsewhere" }), "DISK_IO"],
  ["complete", denied, "DISK_IO"],
])("a %s call that fails for good leaves nothing (%#)", async (kind, handle, code) => {
  const bucket = await freshBucket();
  vi.stubEnv("AWS_MAX_ATTEMPTS", "2");
  intercept(bucket, kind, handle);
  await expect(convertImage(fileOf(contents), `${bucket.url}/disk.qcow2`)).rejects.toMatchObject({ code });
  await expectNothingLeft(bucket, "disk.qcow2");
});

test("a source that fails leaves the old object, and an upload that cannot be removed is named", async () => {
  const bucket = await freshBucket();
  await bucket.put("disk", Buffer.from("old"));
  await using source = faults(await openDisk(fileOf(contents)), {
    rules: [{ fault: "io-error", on: ["read"], offset: 20 * MIB }],
  });
  const convert = () => convertImage(source, `${bucket.url}/disk`, { force: true }).catch((error) => error.message);
  expect(await convert()).toMatch(/disk\.raw/);
  expect([String(await bucket.get("disk")), await bucket.uploads("disk")]).toEqual(["old", []]);
  intercept(bucket, "abort", denied);
  const message = await convert();
  expect(message).toMatch(/disk\.raw.*; the unfinished upload stays .*abort-multipart-upload/);
  expect(await bucket.uploads("disk")).toHaveLength(1);
});

test.each([
  ["SIGINT", "part"],
  ["SIGTERM", "create"],
])("%s during a %s call leaves nothing, although the source hangs", async (signal, kind) => {
  const bucket = await freshBucket();
  const args = [COMMAND, "image", "convert", "-", `${bucket.url}/disk`];
  const { child, exited } = startForTest(process.execPath, args, { stdio: "pipe" });
  intercept(bucket, kind, (request, response) => {
    child.kill(signal);
    if (kind === "create") setTimeout(() => bucket.pass(request, response), 200);
  });
  child.stdin.on("error", () => {}).write(Buffer.alloc(52 * MIB, 1));
  expect(await exited).toMatchObject({ signal, stdout: "" });
  expect(bucket.gateway.requests.at(-1).method).toBe("DELETE");
  await expectNothingLeft(bucket, "disk");
});

test.each([
  ["an abort", (stop) => stop.abort(), /aborted/],
  ["the failure of another part", (_, refuse) => refuse(), /403 AccessDenied/],
])("a part that the store is still saving at %s does not outlive the upload", async (_, giveUp, message) => {
  const bucket = await freshBucket();
  const stop = new AbortController();
  const refusal = new Promise((resolve) =>
    intercept(bucket, "part", (request, response) => resolve(() => denied(request, response))),
  );
  async function* slowly(body) {
    yield body.subarray(0, -1);
    giveUp(stop, await refusal);
    await sleep(200);
    yield body.subarray(-1);
  }
  // Unlike `pass`, this goes on when the client hangs up.
  const saved = new Promise((resolve) =>
    intercept(bucket, "earlierPart", async (request, response) => {
      const body = slowly(Buffer.concat(await request.toArray()));
      const onward = bucket.repeat(request, (answer) => {
        answer.pipe(response.writeHead(answer.statusCode, answer.headers));
        resolve(answer.statusCode);
      });
      Readable.from(body, { highWaterMark: 0 }).pipe(onward);
    }),
  );
  const conversion = convertImage(fileOf(contents), `${bucket.url}/disk`, { signal: stop.signal });
  await expect(conversion).rejects.toThrow(message);
  expect(await saved).toBe(200);
  await expectNothingLeft(bucket, "disk");
});

test("a store that takes nothing holds the source back, so memory stays bounded", async () => {
  const bucket = await freshBucket();
  const stop = new AbortController();
  let held = 0;
  bucket.gateway.handle = (request, response) => {
    if (request.method !== "PUT") bucket.pass(request, response);
    else if (++held === 4) setTimeout(() => stop.abort(), 1000);
  };
  await using source = new Disk({
    geometry: { size: 2 ** 32, sectorSize: 512, readOnly: true },
    submit: ({ buffers }) => buffers.fillAt(0, 1, buffers.length),
    close() {},
  });
  const conversion = convertImage(source, `${bucket.url}/disk.qcow2`, { signal: stop.signal });
  await expect(conversion).rejects.toMatchObject({ name: "AbortError" });
  expect(held).toBe(4);
  expect(source.counters.bytesRead).toBeLessThan(80 * MIB);
  await expectNothingLeft(bucket, "disk.qcow2");
});

test("ctl backup writes to the store, and leaves nothing there if it fails, is interrupted or loses its server", async () => {
  const bucket = await freshBucket();
  const cwd = scratchFolder();
  const server = await guestioServe([fileOf(contents), "--nbd", "disk.sock", "--control", "control.sock"], { cwd });
  const backUp = (key, ...flags) =>
    startForTest(process.execPath, [COMMAND, "ctl", "control.sock", "backup", `${bucket.url}/${key}`, ...flags], {
      cwd,
    });
  expect(await backUp("good.qcow2", "--compress").exited).toMatchObject({ status: 0 });
  await expectDisk(`${bucket.url}/good.qcow2`, contents);

  let client;
  for (const [trouble, message] of [
    [denied, /403 AccessDenied/],
    [() => client.child.kill("SIGINT"), /cancel/],
    [() => server.child.kill("SIGTERM"), /./],
  ]) {
    intercept(bucket, "part", trouble, 1);
    client = backUp("bad.raw");
    const { status, stderr } = await client.exited;
    expect([status === 0, stderr]).toEqual([false, expect.stringMatching(message)]);
    if (server.child.killed) await server.exited;
    expect([await bucket.objects(), await bucket.uploads("bad.raw")]).toEqual([["good.qcow2"], []]);
  }
});
