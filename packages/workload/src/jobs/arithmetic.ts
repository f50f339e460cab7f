const MAX_TOKENS = 200;
const TOKEN = /0x[\da-f]+|\d+(?:\.\d+)?[a-z]*|\S/gi;

/** Works out `+ - * / % ^` and parentheses, with `operandOf` for each number. Text that is no expression gives NaN. */
export function evaluate(text: string, operandOf: (token: string) => number): number {
  const tokens = (text.match(TOKEN) ?? []).toReversed();
  if (tokens.length > MAX_TOKENS) return Number.NaN;
  const take = (...signs: string[]) => (signs.includes(tokens.at(-1) ?? "") ? tokens.pop() : undefined);

  function operand(): number {
    if (!take("(")) return /^\d/.test(tokens.at(-1) ?? "") ? operandOf(tokens.pop() as string) : Number.NaN;
    const inner = sum();
    return take(")") ? inner : Number.NaN;
  }
  function power(): number {
    if (take("-")) return -power();
    const base = operand();
    if (!take("^")) return base;
    const exponent = power();
    // NaN ** 0 is 1.
    return Number.isNaN(base) ? base : base ** exponent;
  }
  function product(): number {
    let result = power();
    for (let sign = take("*", "/", "%"); sign; sign = take("*", "/", "%")) {
      const next = power();
      result = sign === "*" ? result * next : sign === "/" ? result / next : result % next;
    }
    return result;
  }
  function sum(): number {
    let result = product();
    for (let sign = take("+", "-"); sign; sign = take("+", "-")) result += sign === "+" ? product() : -product();
    return result;
  }

  const result = sum();
  return tokens.length === 0 && Number.isFinite(result) ? result : Number.NaN;
}
