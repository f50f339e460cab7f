import { execFileSync } from "node:child_process";
import { shellWord } from "@guestio/errors";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { scratchFolder } from "../../../../test/support/scratch.ts";
import { HOLE, quoteHoles, variableFor } from "../../src/workflow/shell-quoting.ts";

// Each script prints what is beside it, where @ stands for the value.
const SCRIPTS = [
  ["printf '<%s>' @", "<@>"],
  ["printf '<%s>' a@b @@", "<a@b><@@>"],
  [`printf '<%s>' "a @ 'b' \\"@"`, `<a @ 'b' "@>`],
  [`printf '<%s>' 'a "@" $x\\@'`, `<a "@" $x\\@>`],
  [`printf '<%s>' "a \\\n @"`, "<a  @>"],
  [`printf '<%s>' "$@" $@ "\\@" \\@`, "<$@><$@><\\@><@>"],
  [`x=@; printf '<%s>' "$x@"`, "<@@>"],
  [`printf '<%s>' "$(printf '%s.' @ "@" '@')" @`, "<@.@.@.><@>"],
  ["printf '<%s>' \"`printf '%s.' @ '@'`@\"", "<@.@.@>"],
  [`printf '<%s>' "$( (true); case a in a) printf '%s.' @;; esac)@"`, "<@.@>"],
  [`printf '<%s>' "$(echo case)@" @`, "<case@><@>"],
  [`printf '<%s>' "\${unset:-@}" \${unset:-@.} "\${unset:-'@'}"`, "<@><@.><'@'>"],
  [`x=@.; printf '<%s>' "\${x#@}" a#@`, "<.><a#@>"],
  ["# it's @\nprintf '<%s>' @ # \"", "<@>"],
  ["case a in @.) echo no;; *) printf '<%s>' $((1 << 2)) @;; esac", "<4><@>"],
  ["x=1; cat <<EOF\nit's \"@\" $x \\@ $(printf %s. @)\nEOF\nprintf '<%s>' @", 'it\'s "@" 1 \\@ @.\n<@>'],
  ["cat <<'EOF'\n$x `a` \\ \\@ $@ '@'\\\nEOF\nprintf '<%s>' @", "$x `a` \\ \\@ $@ '@'\\\n<@>"],
  ['cat <<-"A B" | cat\n\t@\n\tA B\nprintf %s @', "@\n@"],
  ["cat <<A; cat <<\\B; cat << 'C'\n@\nA\n$x@\nB\nit's $(\nC\nprintf %s @", "@\n$x@\nit's $(\n@"],
  ["printf '<%s>' \"$(cat <<'EOF'\n@.\nEOF\n)\"", "<@.>"],
];

const SIGNS = [
  "'",
  '"',
  "\\",
  "`",
  "$",
  "$(echo ran)",
  "`echo ran`",
  "; echo ran",
  "\n",
  "\nEOF\n",
  " ",
  "*",
  "é",
  ")",
  "}",
  "#",
  "~",
  "&",
];
const values = fc
  .sample(fc.string({ unit: fc.constantFrom(...SIGNS), maxLength: 6 }), 8)
  .concat("", "*", SIGNS.join(""));

describe.each(["sh", "bash"])("in %s", (shell) => {
  test.each(SCRIPTS)("a value stays text in %j", (source, expected) => {
    const cwd = scratchFolder();
    const { script } = quoteHoles(source.replaceAll("@", HOLE));
    const runs = values.map((value) => {
      const assignments = [...source.matchAll(/@/g)].map((_, index) => `${variableFor(index)}=${shellWord(value)}`);
      return `(\n${assignments.join("\n")}\n${script}\n)`;
    });
    const printed = execFileSync(shell, ["-c", `: > a-file\n${runs.join("\n")}`], { cwd, encoding: "utf8" });
    expect(printed).toBe(values.map((value) => expected.replaceAll("@", () => value)).join(""));
  });
});

test("the scanner ends on any script, and fills every hole", () => {
  const unit = fc.constantFrom(
    HOLE,
    HOLE,
    "'",
    '"',
    "\\",
    "`",
    "$",
    "(",
    ")",
    "${a",
    "}",
    "<<",
    "-",
    "E",
    "\n",
    "#",
    " ",
    "case ",
  );
  fc.assert(
    fc.property(fc.string({ unit, maxLength: 20, size: "max" }), (source) => {
      let script;
      try {
        ({ script } = quoteHoles(source));
      } catch (error) {
        expect(error.message).toMatch(/^a template cannot be/);
        return;
      }
      expect(script.split("guestio_value_").length).toBe(source.split(HOLE).length);
    }),
    { numRuns: 5000 },
  );
});
