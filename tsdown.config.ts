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

// Node takes most of a millisecond to load even a tiny module, so each package that all commands need is one chunk.
const BASE_PACKAGES = ["errors", "layout", "native", "guestmem", "disk"];
const groups = BASE_PACKAGES.map((name) => ({
  name: `${name}-base`,
  test: (id: string) => id.includes(`/packages/${name}/src/`) && !id.endsWith(".d.ts"),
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
  outputOptions: { codeSplitting: { groups } },
  treeshake: { moduleSideEffects: false },
  // Warnings fail the build, and a busy machine would cause this one.
  checks: { pluginTimings: false },
  banner: { dts: '/// <reference lib="esnext.disposable" />' },
});
