import { rmSync, writeFileSync } from "node:fs";
import { messageOf, shellWord } from "@guestio/errors";
import type { ProgramOptions } from "../graph/step-context.ts";
import { startProgram, waitFor } from "../run/program.ts";
import type { Session } from "../run/session.ts";
import type { Transcript } from "../run/transcript.ts";
import { textOf } from "./filters.ts";
import { HOLE, type QuotedScript, quoteHoles, variableFor } from "./shell-quoting.ts";
import { evaluate, type Reference, type Scope, Template } from "./template.ts";
import { SizeLimit } from "./value-size.ts";
import { errorAt, refuseAt, type YamlItem } from "./yaml-item.ts";

/** The `do` of a step. */
export class ShellCommand {
  readonly item: YamlItem;
  readonly #template: Template;
  readonly #quoted: QuotedScript;

  constructor(item: YamlItem) {
    this.item = item;
    this.#template = new Template(item);
    if (item.text().includes(HOLE)) throw errorAt(item, "a command cannot hold a NUL character");
    try {
      this.#quoted = quoteHoles(this.#template.texts.join(HOLE));
    } catch (thrown) {
      throw errorAt(item, messageOf(thrown));
    }
  }

  get references(): readonly Reference[] {
    return this.#template.references;
  }

  async run(
    session: Session,
    scope: Scope,
    options: ProgramOptions,
    signal: AbortSignal,
  ): Promise<{ exitCode: number; transcript: Transcript }> {
    const assignments = this.#assignments(scope);
    // In a file, values are not limited in size as arguments are, and do not show in the list of processes.
    const values = session.processes.newPath();
    writeFileSync(values, assignments);
    try {
      const script = `. ${shellWord(values)}; ${this.#quoted.script}`;
      const program = await startProgram(session, "/bin/sh", ["-c", script], options);
      return { exitCode: await waitFor(program, signal), transcript: program.transcript };
    } finally {
      rmSync(values, { force: true });
    }
  }

  #assignments(scope: Scope): string {
    const limit = new SizeLimit("the values of a command");
    const lines = this.#template.actions.map((action, index) => {
      const text = textOf(limit.add(evaluate(action, scope), refuseAt(action.place)));
      if (text.includes(HOLE)) throw errorAt(action.place, "a value in a command cannot hold a NUL character");
      if (this.#quoted.arithmeticHoles.has(index) && !/^\s*[-+]?(\d+|0x[\da-f]+)\s*$/i.test(text)) {
        throw errorAt(action.place, `a value in $(( )) must be a whole number, not ${JSON.stringify(text)}`);
      }
      return `${variableFor(index)}=${shellWord(text)}\n`;
    });
    return lines.join("");
  }
}
