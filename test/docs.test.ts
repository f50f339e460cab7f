// A `js` block that starts with an import is a whole program, and so is an `sh` block in the README.
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { blocksOf, brokenLinksOf, PAGES, runCommands, testReadmeCommands } from "./support/manual.ts";
import { CHECKOUT, run } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

/** An empty project in which guestio is installed. */
function project() {
  const folder = scratchFolder();
  mkdirSync(`${folder}/node_modules/.bin`, { recursive: true });
  symlinkSync(CHECKOUT, `${folder}/node_modules/guestio`);
  symlinkSync(`${CHECKOUT}node_modules/fast-check`, `${folder}/node_modules/fast-check`);
  writeFileSync(`${folder}/node_modules/.bin/guestio`, `#!/bin/sh\nexec node "${CHECKOUT}dist/guestio.js" "$@"\n`, {
    mode: 0o755,
  });
  return folder;
}

const programs = PAGES.flatMap((page) => blocksOf(page, "js")).filter(({ code }) => code.startsWith("import"));

test.each(programs)("the program at $page:$line runs", async ({ code }) => {
  const cwd = project();
  writeFileSync(`${cwd}/example.mjs`, code);
  const { status, stderr } = await run(process.execPath, ["example.mjs"], { cwd });
  expect(status, stderr).toBe(0);
});

testReadmeCommands((block) => runCommands(block, project()));

test.each(PAGES)("the links in %s lead to files and headings", (page) => {
  expect(brokenLinksOf(CHECKOUT, page)).toEqual([]);
});
