// Answers that a real store cannot be made to give. test/long/s3.test.ts has the real one.
import { deepStrictEqual } from "node:assert";
import { writeFileSync } from "node:fs";
import { inspect } from "node:util";
import { afterEach, expect, test, vi } from "vitest";
import { scratchFile } from "../../../test/support/scratch.ts";
import { bytesOf, noise } from "../../layers/test/disks.ts";
import { s3Disk } from "../src/index.ts";
import { answering, inTurn, open, serving, webServer } from "./web-server.ts";

const image = noise(4096);
const credentials = { accessKeyId: "ID", secretAccessKey: "hush-key", sessionToken: "hush/token" };
const openAt = (store, options = { credentials }) => open("s3://b/k", { endpoint: store.origin, ...options }, s3Disk);
const failing = (status, code, rest = "") => answering(status, {}, `<Error><Code>${code}</Code>${rest}</Error>`);

afterEach(() => void vi.unstubAllEnvs());

test("a redirect is followed without the signature and the token, even within the store", async () => {
  const mirror = await webServer(serving(image));
  const store = await webServer((request, response) =>
    answering(307, { location: request.url === "/b/k" ? "/link" : mirror.url })(request, response),
  );
  deepStrictEqual(await bytesOf(await openAt(store)), image);
  const proofIn = ({ rawHeaders }) => /authorization|hush|x-amz/i.test(rawHeaders.join());
  expect(store.requests.map(proofIn)).toEqual([true, false, true, false]);
  expect(mirror.requests.map(proofIn)).toEqual([false, false]);
});

test("an error that repeats the request is reported without its secrets", async () => {
  const rest =
    "<Message>Bad &quot;hush/token&quot;, hush%2Ftoken\x1b.</Message><CanonicalRequest>hush</CanonicalRequest>";
  const error = await openAt(await webServer(failing(403, "InvalidToken", rest))).catch((thrown) => thrown);
  expect(error.message).toBe('s3://b/k: the store answered 403 InvalidToken: Bad "***", ***');
  expect(inspect(error, { depth: 9 })).not.toContain("hush");
});

test("a bucket in another region is asked there", async () => {
  const moved = answering(301, { "x-amz-bucket-region": "eu-west-3" });
  const store = await webServer(inTurn([moved], serving(image)));
  await bytesOf(await openAt(store));
  const regions = store.requests.map(({ headers }) => headers.authorization.split("/")[2]);
  expect(regions).toEqual(["us-east-1", "eu-west-3", "eu-west-3"]);
});

test("a store that is busy is asked again", async () => {
  const store = await webServer(inTurn([failing(503, "SlowDown"), failing(400, "RequestTimeout")], serving(image)));
  expect((await openAt(store)).pauses).toEqual([100, 200]);
});

test("keys that expire are read from their file again", async () => {
  const file = scratchFile("credentials");
  const renew = (id) => writeFileSync(file, `[default]\naws_access_key_id=${id}\naws_secret_access_key=hush`);
  vi.stubEnv("AWS_SHARED_CREDENTIALS_FILE", file);
  renew("old");
  const store = await webServer(serving(image));
  const disk = await openAt(store, {});
  store.handle = (request, response) =>
    (request.headers.authorization.includes("=new/") ? serving(image) : failing(400, "ExpiredToken"))(
      request,
      response,
    );
  await expect(bytesOf(disk)).rejects.toThrow(/400 ExpiredToken$/);
  renew("new");
  deepStrictEqual(await bytesOf(disk), image);
});

test("without keys nothing is signed, and no server is asked for any", async () => {
  const [store, other] = [await webServer(failing(403, "AccessDenied")), await webServer(answering(500))];
  vi.stubEnv("AWS_EC2_METADATA_SERVICE_ENDPOINT", other.origin);
  vi.stubEnv("AWS_CONTAINER_CREDENTIALS_FULL_URI", other.url);
  await expect(openAt(store, {})).rejects.toThrow(/403 AccessDenied; no credentials were found/);
  expect(store.requests.map(({ headers }) => headers.authorization)).toEqual([undefined]);
  expect(other.requests).toEqual([]);
});
