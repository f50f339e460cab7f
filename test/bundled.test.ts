import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { CHECKOUT, outputOf } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

const PROGRAM = `import { SharedMemory } from "./dist/guestmem.js";
  try { console.log(SharedMemory.memfd(4096).size); } catch (error) { console.log(error.code, error.message); }`;

test.each([
  ["esm", "app.mjs", { imports: { "#own": "./own.js" } }],
  ["esm", "app.mjs", {}],
  ["cjs", "app.cjs", {}],
])("a program bundled as %s says how to point it at the addon", async (format, name, manifest) => {
  const folder = scratchFolder();
  const [outfile, addon] = [join(folder, name), join(folder, "guestio.node")];
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
  const stdin = { contents: PROGRAM, resolveDir: CHECKOUT };
  await build({ stdin, outfile, format, bundle: true, platform: "node", logLevel: "silent" });
  const runWith = (GUESTIO_ADDON) => outputOf(process.execPath, [outfile], { env: { ...process.env, GUESTIO_ADDON } });

  expect(await runWith(undefined)).toMatch(
    /^NO_ADDON .*was bundled.*packages\/native\/build\/guestio\.node.*GUESTIO_ADDON/,
  );
  expect(await runWith(addon)).toContain(`GUESTIO_ADDON names ${addon}, where there is no file`);
  copyFileSync(`${CHECKOUT}packages/native/build/guestio.node`, addon);
  expect(await runWith(addon)).toBe("4096\n");
});
