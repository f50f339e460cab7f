import { spawn } from "node:child_process";
import { fileURLToPath } from "node:url";

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));
export const COMMAND = `${CHECKOUT}dist/guestio.js`;

/** Starts a program. `output` grows as it prints, and `exited` gives `{ status, signal, stdout, stderr }`. */
export function start(program, args, options = {}) {
  const child = spawn(program, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
  const output = { stdout: "", stderr: "" };
  for (const stream of ["stdout", "stderr"]) {
    child[stream]?.setEncoding("utf8").on("data", (text) => {
      output[stream] += text;
    });
  }
  const exited = new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (status, signal) => resolve({ status, signal, ...output }));
  });
  return { child, output, exited };
}

export const run = (program, args, options = {}) => start(program, args, options).exited;

/** Runs a program that has to succeed, and gives its standard output. */
export async function outputOf(program, args, options = {}) {
  const { status, signal, stdout, stderr } = await run(program, args, options);
  if (status !== 0) throw new Error(`${program} ${args.join(" ")} ended with ${signal ?? status}:\n${stdout}${stderr}`);
  return stdout;
}

/** Runs the built `guestio` command. */
export const guestio = (args, options = {}) => run(process.execPath, [COMMAND, ...args], options);
