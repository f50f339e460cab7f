// Compiles the addon with one call of the C compiler. CC, CFLAGS and a path to write to may be given.
// With --if-needed, as at install time, it keeps a binary that loads, and a failure is only a note.
import { spawnSync } from "node:child_process";
import { mkdirSync, readdirSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";

const require = createRequire(import.meta.url);
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const ifNeeded = process.argv[2] === "--if-needed";
const output = (!ifNeeded && process.argv[2]) || here("build/guestio.node");

function loads() {
  return spawnSync(process.execPath, ["-e", "require(process.argv[1])", output], { stdio: "ignore" }).status === 0;
}

function compile() {
  const sources = readdirSync(here("c")).filter((name) => name.endsWith(".c"));
  const flags = ["-std=gnu11", "-D_GNU_SOURCE", "-O2", "-Wall", "-Wextra", "-shared", "-fPIC", "-fvisibility=hidden"];
  // Node unloads an addon with the last worker that uses it, but a connection to Ceph may still be closing then.
  flags.push("-Wl,-z,nodelete");
  flags.push(
    ...(process.env.CFLAGS?.split(/\s+/).filter(Boolean) ?? []),
    "-I",
    require("node-api-headers").include_dir,
  );
  mkdirSync(dirname(output), { recursive: true });
  // A running process may have the old binary mapped, so it is replaced and not overwritten.
  const unfinished = `${output}.${process.pid}`;
  const compiler = process.env.CC ?? "cc";
  const args = [...flags, ...sources.map((name) => here(`c/${name}`)), "-o", unfinished];
  const { status, error } = spawnSync(compiler, args, { stdio: ["ignore", 2, 2] });
  if (status !== 0) throw new Error(error ? `cannot run the C compiler (${error.message})` : `${compiler} failed`);
  renameSync(unfinished, output);
}

try {
  if (!(ifNeeded && loads())) compile();
} catch (error) {
  const consequence = ifNeeded ? ", so only the threads engine will work" : "";
  console.error(`guestio: the addon was not built${consequence}: ${error.message}`);
  process.exitCode = ifNeeded ? 0 : 1;
}
