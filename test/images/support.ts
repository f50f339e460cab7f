import { join } from "node:path";
import { expect } from "vitest";
import { COMMAND, guestio, run } from "../support/run.ts";
import { scratchFolder } from "../support/scratch.ts";

export function inScratch() {
  const cwd = scratchFolder();
  const image = (line) => guestio(["image", ...line.split(" ")], { cwd });
  async function succeeds(line) {
    const result = await image(line);
    expect(result).toMatchObject({ status: 0 });
    return result;
  }
  /** Runs a shell script, in which `image` is the command. */
  const shell = (script) =>
    run("bash", ["-eo", "pipefail", "-c", `image() { "$0" "$COMMAND" image "$@"; }\n${script}`, process.execPath], {
      cwd,
      env: { ...process.env, COMMAND },
    });
  return { cwd, image, succeeds, shell, at: (name) => join(cwd, name) };
}
