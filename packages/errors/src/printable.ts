/** Controls, and what reorders or hides text without being one: format characters, separators, lone surrogates. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** Spells out whatever a terminal would obey rather than show, as `\u001b`. Inside a JSON string it keeps the value. */
export function printable(text: string): string {
  const spellUnit = (unit: string) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(UNPRINTABLE, (character) => character.split("").map(spellUnit).join(""));
}
