// A real S3 store on loopback, which checks every signature.
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import http from "node:http";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import aws4 from "aws4";
import { onTestFinished, vi } from "vitest";
import { webServer } from "../../packages/remote/test/web-server.ts";
import { start } from "./run.ts";

export const MINIO = { minio: "minio-server from conda-forge" };
const REGION = "eu-test-1";
const KEYS = { accessKeyId: "tester", secretAccessKey: "hush/hush+hush" };

async function freePort() {
  const server = createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export async function startMinio() {
  const [folder, port] = [mkdtempSync(join(tmpdir(), "guestio-")), await freePort()];
  const host = `127.0.0.1:${port}`;
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    MINIO_ROOT_USER: KEYS.accessKeyId,
    MINIO_ROOT_PASSWORD: KEYS.secretAccessKey,
    MINIO_SITE_REGION: REGION,
    MINIO_DOMAIN: "localhost",
    // It is to call no other machine, and to open no other port.
    MINIO_UPDATE: "off",
    MINIO_CALLHOME_ENABLE: "off",
    MINIO_BROWSER: "off",
  };
  const { child, output, exited } = start("minio", ["server", "--quiet", "--address", host, `${folder}/data`], { env });

  /** A call that has to succeed, past the gateway and without guestio. */
  async function call(method, path, body = undefined, service = "s3") {
    const { headers } = aws4.sign({ service, region: REGION, host, method, path, body }, KEYS);
    const response = await fetch(`http://${host}${path}`, { method, headers, body });
    const bytes = Buffer.from(await response.arrayBuffer());
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${bytes}`);
    return bytes;
  }
  while (!(await call("GET", "/").catch(() => undefined))) {
    if (child.exitCode !== null) throw new Error(`MinIO did not start:\n${output.stdout}${output.stderr}`);
    await sleep(100);
  }
  async function stop() {
    child.kill("SIGKILL");
    await exited;
    rmSync(folder, { recursive: true, force: true });
  }
  return { port, call, stop };
}

export const fieldsOf = (document, name) =>
  [...String(document).matchAll(new RegExp(`<${name}>(.*?)</${name}>`, "g"))].map(([, text]) => text);

/**
 * Makes a bucket, and points AWS's variables at it until the test ends. Requests go through `gateway`, whose `handle`
 * a test may replace. `pass` hands one to the store, and counts in `fetched` the bytes of objects that come back.
 */
export async function newBucket({ port, call }) {
  const name = randomUUID();
  await call("PUT", `/${name}`);
  const bucket = {
    url: `s3://${name}`,
    fetched: 0,
    gateway: undefined,
    /** Begins the same request to the store. The caller sends its body. */
    repeat: ({ method, url: path, headers }, onResponse) =>
      http.request({ host: "127.0.0.1", port, method, path, headers, agent: false }, onResponse),
    /** With `onAnswer`, the store does the work and its answer goes nowhere. */
    pass(request, response, onAnswer = undefined) {
      const onward = bucket.repeat(request, (answer) => {
        if (onAnswer) return answer.resume().on("end", onAnswer);
        if (request.method === "GET") answer.on("data", (chunk) => (bucket.fetched += chunk.length));
        answer.pipe(response.writeHead(answer.statusCode, answer.headers));
      });
      response.on("close", () => onward.destroy());
      request.pipe(onward.on("error", () => response.destroy()));
    },
    put: (key, bytes) => call("PUT", `/${name}/${key.split("/").map(encodeURIComponent).join("/")}`, bytes),
    get: (key) => call("GET", `/${name}/${key}`),
    allow: (statement) =>
      call("PUT", `/${name}?policy=`, JSON.stringify({ Version: "2012-10-17", Statement: [statement] })),
    objects: async () => fieldsOf(await call("GET", `/${name}?list-type=2`), "Key"),
    /** MinIO lists the unfinished uploads of one key at a time. */
    uploads: async (key) => fieldsOf(await call("GET", `/${name}?uploads=&prefix=${key}`), "UploadId"),
  };
  bucket.gateway = await webServer(bucket.pass);
  const variables = {
    AWS_ENDPOINT_URL: bucket.gateway.origin,
    AWS_REGION: REGION,
    AWS_ACCESS_KEY_ID: KEYS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: KEYS.secretAccessKey,
  };
  for (const [variable, value] of Object.entries(variables)) vi.stubEnv(variable, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  return bucket;
}
