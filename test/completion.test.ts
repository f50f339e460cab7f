import { mkdirSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parseLayers } from "../packages/source/src/layers.ts";
import { parseSource, SOURCE_KINDS } from "../packages/source/src/parse-source.ts";
import { testWith } from "./support/peers.ts";
import { COMMAND, guestio, start } from "./support/run.ts";
import { scratchFolder } from "./support/scratch.ts";

const TYPED_AND_COMPLETED = [
  ["ser\t", "serve"],
  ["image con\t--to qc\t", "image convert --to qcow2"],
  ["image info --format=vhdx\tvhost\tmy\t", "image info --format=vhdx vhost-user:my disk.img"],
  ["serve fol\tin\t--lay\tthr\t", "serve folder/inner.img --layer throttle"],
  ["serve x --layer cache:fill=on,file=my\t", "serve x --layer cache:fill=on,file=my disk.img"],
  [
    "bench --layer=throttle:iops=5,bytes\t1M --iodepth_l\t2",
    "bench --layer=throttle:iops=5,bytes-per-second=1M --iodepth_low=2",
  ],
  ["help sou\t", "help sources"],
];

const SHELLS = {
  bash: ["bash --norc -i", ""],
  zsh: ["zsh -f -i", "autoload compinit; compinit -u -D; "],
};

testWith({ zsh: "zsh", script: "bsdutils" }).each(Object.keys(SHELLS))(
  "%s completes what is typed at its prompt",
  async (shell) => {
    const cwd = scratchFolder();
    mkdirSync(`${cwd}/bin`);
    mkdirSync(`${cwd}/folder`);
    for (const name of ["my disk.img", "folder/inner.img"]) writeFileSync(`${cwd}/${name}`, "");
    // It completes as guestio does, and otherwise shows its arguments.
    const standIn = `[ "$1" = completion ] && exec "${process.execPath}" "${COMMAND}" "$@"\necho "<<$*>>"`;
    writeFileSync(`${cwd}/bin/guestio`, `#!/bin/sh\n${standIn}\n`, { mode: 0o755 });
    const env = { PATH: `${cwd}/bin:${process.env.PATH}`, HOME: cwd, TERM: "xterm" };
    const [command, setUp] = SHELLS[shell];
    const { child, output, exited } = start("script", ["-qec", command, "/dev/null"], { cwd, env, stdio: "pipe" });
    const shown = () => [...output.stdout.matchAll(/<<(.*)>>/g)].map(([, line]) => line);
    // A shell may drop or echo what is typed ahead, so each line waits for its prompt.
    const prompts = () => output.stdout.split("\x1b[?2004h").length - 1;
    const lines = [
      `${setUp}source <(guestio completion ${shell})`,
      ...TYPED_AND_COMPLETED.map(([typed]) => `guestio ${typed}`),
      "exit",
    ];
    for (const [index, line] of lines.entries()) {
      await expect.poll(prompts, { timeout: 60_000 }).toBeGreaterThan(index);
      child.stdin.write(`${line}\n`);
    }
    await exited;
    expect(shown()).toEqual(TYPED_AND_COMPLETED.map(([, completed]) => completed));
  },
);

test("each example in the help on layers is one that the parser takes", async () => {
  const { stdout } = await guestio(["help", "layers"]);
  const examples = [...stdout.matchAll(/as in: --layer (?!module:)(.*)/g)].map(([, example]) => example);
  const names = [...stdout.matchAll(/^ {2}(?!module)(\w+): /gm)].map(([, name]) => name);
  expect(names).toContain("overlay");
  expect(parseLayers(examples).map(({ name }) => name)).toEqual(names);
});

test("each form in the help on sources is one that the parser knows", async () => {
  const { stdout } = await guestio(["help", "sources"]);
  for (const form of SOURCE_KINDS.flatMap(({ forms }) => forms)) {
    expect(stdout).toContain(`\n  ${form}\n`);
    expect(
      parseSource(
        form
          .replace("SIZE", "1M")
          .replace(/\[.*?\]/g, "")
          .toLowerCase(),
      ).kind,
    ).not.toBe("path");
  }
});
