/**
 * Evaluates the part of Azure's expression language that generated files use, as its documentation describes it.
 * Azure publishes no evaluator. `functions` are those of the run's status, and `contexts` what a path can reach.
 */
export function evaluateOnAzure(expression, functions, contexts) {
  // Templates are expanded before the run.
  const expanded = expression.replace(/\$\{\{(.*?)\}\}/g, (_, inner) =>
    evaluateOnAzure(inner, {}, contexts) ? "True" : "False",
  );
  const tokens = expanded.match(/'(?:[^']|'')*'|[\w.]+(?:\['[^']*'\])?|\S/g);
  // The right side is converted to the type of the left. Of all strings, only the empty one converts to null.
  const eq = (left, right) => String(left ?? "").toLowerCase() === String(right ?? "").toLowerCase();
  const known = {
    ...functions,
    eq,
    in: (left, ...choices) => choices.some((choice) => eq(left, choice)),
    and: (...values) => values.every(Boolean),
    or: (...values) => values.some(Boolean),
    not: (value) => !value,
  };

  function next() {
    const token = tokens.shift();
    if (token.startsWith("'")) return token.slice(1, -1).replaceAll("''", "'");
    if (/^(true|false|\d+)$/i.test(token)) return JSON.parse(token.toLowerCase());
    if (tokens[0] !== "(") {
      const [path, index] = token.split(/\['|'\]/);
      const [root, ...keys] = path.split(".");
      if (!(root in contexts)) throw new Error(`unknown name ${root} in ${expression}`);
      return [...keys, ...(index ? [index] : [])].reduce((value, key) => value?.[key], contexts[root]);
    }
    const values = [];
    while (tokens.shift() !== ")") if (tokens[0] !== ")") values.push(next());
    return known[token](...values);
  }

  const value = next();
  if (tokens.length > 0) throw new Error(`unexpected ${tokens[0]} in ${expression}`);
  return value;
}
