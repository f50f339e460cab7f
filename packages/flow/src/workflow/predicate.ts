import type { Session } from "../run/session.ts";
import { isTrue } from "./filters.ts";
import { MapScript } from "./script.ts";
import { evaluate, type Reference, type Scope, Template } from "./template.ts";
import { errorAt, type YamlItem } from "./yaml-item.ts";

/** The condition of an `if`, `until`, `when` or assertion: one template, or else a JavaScript expression. */
export class Predicate {
  readonly source: string;
  readonly references: readonly Reference[] = [];
  readonly #form: Template | MapScript | boolean;

  constructor(key: string, item: YamlItem) {
    this.source = item.text().trim();
    if (this.source === "") throw errorAt(item, `"${key}" is empty`);
    if (typeof item.value === "boolean") {
      this.#form = item.value;
    } else if (this.source.includes("{{")) {
      this.#form = new Template(item);
      this.references = this.#form.references;
      // `{{ a }} == b` would give text, which is always true.
      if (this.#form.actions.length > 1 || this.#form.texts.some((text) => text.trim() !== "")) {
        throw errorAt(item, `"${key}" must be one template, such as {{ eq vars.a "b" }}, or JavaScript without {{ }}`);
      }
    } else {
      this.#form = new MapScript(key, item, `spec.holds = Boolean((${this.source.replace(/;$/, "")}\n))`);
    }
  }

  async holds(session: Session, scope: Scope, signal: AbortSignal): Promise<boolean> {
    const form = this.#form;
    if (typeof form === "boolean") return form;
    if (form instanceof Template) return form.actions.every((action) => isTrue(evaluate(action, scope)));
    // A step's output can be large, so only the steps that the expression can name are sent.
    const canNameAny = /\bsteps\b(?!\s*\??\.\s*\w)/.test(this.source);
    const steps = [...(scope.steps?.flatten() ?? [])].filter(([name]) => canNameAny || this.source.includes(name));
    const { loop, retry, env } = scope;
    const globals = { steps: Object.fromEntries(steps), loop, retry, env: { ...env } };
    return new Map(await form.run(session, scope, signal, globals)).get("holds") === true;
  }
}
