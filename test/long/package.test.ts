// The package as users get it: built from a copy of the checkout, and installed in an empty project.
import { cpSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { blocksOf, brokenLinksOf, PAGES, runCommands, testReadmeCommands } from "../support/manual.ts";
import { CHECKOUT, outputOf } from "../support/run.ts";

const MINUTES = 60_000;
const folder = mkdtempSync(`${tmpdir()}/guestio-`);
const clone = `${folder}/clone`;
const manifest = JSON.parse(readFileSync(`${CHECKOUT}package.json`, "utf8"));
const tarball = `${clone}/guestio-${manifest.version}.tgz`;
const subpaths = Object.keys(manifest.exports)
  .filter((path) => path !== "./package.json")
  .map((path) => `guestio${path.slice(1)}`);

// What the npm that runs the tests has set would steer the one that they run.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_local)|^INIT_CWD$/.test(name)),
);
const inFolder = (cwd, program, ...args) => outputOf(program, args, { cwd, env });

beforeAll(async () => {
  const files = (await inFolder(CHECKOUT, "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")).split(
    "\0",
  );
  for (const file of files.filter((name) => name && existsSync(CHECKOUT + name)))
    cpSync(CHECKOUT + file, `${clone}/${file}`);
  await inFolder(
    clone,
    "sh",
    "-ec",
    "git init -q; git add .; git -c user.name=test -c user.email=test@example.org commit -qm copy",
  );
});
afterAll(() => rmSync(folder, { recursive: true, force: true }));

test("npm start sets a fresh clone up, runs a benchmark and leaves no file behind", {
  timeout: 5 * MINUTES,
}, async () => {
  expect(await inFolder(clone, "npm", "start", "--silent")).toMatch(/IOPS/);
  expect(readdirSync(`${clone}/node_modules`).filter((name) => name.startsWith(".scratch"))).toEqual([]);
  expect(await inFolder(clone, "git", "status", "--porcelain")).toBe("");
  expect(await inFolder(clone, "npm", "start", "--silent", "--", "--version")).toBe(`${manifest.version}\n`);
});

test("npm pack makes a tarball that publint accepts", { timeout: 5 * MINUTES }, async () => {
  await inFolder(clone, "npm", "pack");
  expect(await inFolder(clone, "node_modules/.bin/publint", "run", "--strict", tarball)).toContain("All good");
});

describe.each([
  ["tarball", ["--ignore-scripts", tarball]],
  ["git", [`git+file://${clone}`]],
])("installed from %s", (name, installArguments) => {
  const project = `${folder}/${name}`;
  const guestio = (args) => inFolder(project, "node_modules/.bin/guestio", ...args.split(" "));
  const evaluate = (source) => inFolder(project, process.execPath, "--input-type=module", "--eval", source);

  beforeAll(async () => {
    mkdirSync(project);
    writeFileSync(`${project}/package.json`, '{ "type": "module" }');
    await inFolder(project, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...installArguments);
  }, 5 * MINUTES);

  test.each(["io_uring", "threads"])("a job runs on %s with no byte bounced", async (engine) => {
    const job = `--name=t --filename=t.img --size=16m --rw=randread --bs=4k --iodepth=32 --ioengine=${engine} --direct=1`;
    const [result] = JSON.parse(await guestio(`bench ${job} --output-format=json`)).jobs;
    expect(result).toMatchObject({ error: 0, read: { io_bytes: 16 * 2 ** 20 }, engine, bytes_bounced: 0 });
  });

  // Both ways of installing give the same files, so one of them is enough for the slower tests.
  if (name === "tarball") {
    testReadmeCommands((block) => runCommands(block, project, env));
    test.each(blocksOf("README.md", "js"))("the program at $page:$line runs", async ({ code }) => {
      await expect(evaluate(code)).resolves.toBe("");
    });
  }

  test("the manual's links work", () => {
    expect(PAGES.flatMap((page) => brokenLinksOf(`${project}/node_modules/guestio`, page))).toEqual([]);
  });

  test("every subpath loads without the addon, and shares its classes", async () => {
    const output = await evaluate(`
      for (const subpath of ${JSON.stringify(subpaths)}) await import(subpath);
      const hasAddon = process.report.getReport().sharedObjects.some((file) => file.endsWith("guestio.node"));
      const [{ DiskError }, { GuestioError }] = [await import("guestio/disk"), await import("guestio/errors")];
      console.log(JSON.stringify({ hasAddon, isShared: DiskError.prototype instanceof GuestioError }));`);
    expect(JSON.parse(output)).toEqual({ hasAddon: false, isShared: true });
  });

  test("every subpath has types", async () => {
    writeFileSync(
      `${project}/use.ts`,
      `${subpaths.map((subpath, index) => `export * as part${index} from "${subpath}";`).join("\n")}
      import { openDisk } from "guestio/disk";
      export const size: number = (await openDisk("ram:1M")).size;
      // @ts-expect-error
      await openDisk("ram:1M", { direct: "yes" });`,
    );
    const options = `--noEmit --strict --module nodenext --target es2022 --types node --typeRoots ${CHECKOUT}node_modules/@types`;
    expect(await inFolder(project, `${CHECKOUT}node_modules/.bin/tsc`, ...options.split(" "), "use.ts")).toBe("");
  });
});
