import { readdirSync } from "node:fs";
import { basename } from "node:path";
import { defineConfig } from "tsdown";

const typeScriptIn = (folder: string) =>
  readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => `${folder}/${name}`);
const byName = (files: string[]) => Object.fromEntries(files.map((file) => [basename(file, ".ts"), file]));

const sources = readdirSync("packages", { withFileTypes: true })
  .filter((entry) => readdirSync(`packages/${entry.name}`).includes("src"))
  .flatMap((entry) => typeScriptIn(`packages/${entry.name}/src`));

// Node takes half a millisecond to load even a tiny module, so what is used together is one chunk. A chunk also takes
// all that its files import, unless an earlier one has it.
const CHUNKS = {
  errors: /^errors\/src\//,
  layout: /^layout\/src\//,
  native: /^native\/src\//,
  guestmem: /^guestmem\/src\//,
  disk: /^disk\/src\//,
  clock: /^clock\/src\/real-clock/,
  source: /^source\/src\/open-disk/,
  image: /^image\/src\/(inspect|task)/,
  command: /^cli\/src\/(note|progress-signal|progress-line)/,
  "image-command": /^cli\/src\/image\/(flags|reports)/,
};
const groups = Object.entries(CHUNKS).map(([name, files]) => ({
  name: `${name}-base`,
  test: (id: string) => files.test(id.split("/packages/").at(-1) ?? "") && !id.endsWith(".d.ts"),
}));

// One build into a flat folder: each class exists once, and a worker is beside whichever chunk starts it.
export default defineConfig({
  entry: {
    guestio: "packages/cli/src/main.ts",
    ...byName(typeScriptIn("entries")),
    ...byName(sources.filter((file) => file.endsWith(".worker.ts"))),
  },
  target: "node20.19",
  fixedExtension: false,
  deps: { alwaysBundle: [/^@guestio\//] },
  // The type declarations have the documentation, and here it would only take time to parse.
  outputOptions: { codeSplitting: { groups }, comments: { jsdoc: false } },
  treeshake: { moduleSideEffects: false },
  // Warnings fail the build, and a busy machine would cause this one.
  checks: { pluginTimings: false },
  banner: { dts: '/// <reference lib="esnext.disposable" />' },
});
