import { invalidArgument } from "@guestio/errors";
import { evaluate } from "./arithmetic.ts";
import { quote } from "./value.ts";

/** A path, the longest thing that an option holds, has at most this many bytes. */
const MAX_VALUE_LENGTH = 4096;

export interface Variables {
  /** For `${NAME}`. */
  readonly env?: Readonly<Record<string, string | undefined>>;
  /** For `$pagesize`, `$mb_memory` and `$ncpus`. */
  readonly keywords?: Readonly<Record<string, number>>;
}

/** `filename_format` fills these in for each file. As in fio, they stay as they are in any other option. */
export const FILE_KEYWORD = /\$(jobname|jobnum|filenum)/g;

/** In the values of these, a `-` or a `/` is no arithmetic. */
const TAKES_LISTS =
  /^(filename|directory|name|uri|pool|rbdname|layer|bsrange|blocksize_range|bssplit|cpus_allowed|startdelay)/;

/** The value of an option with its variables filled in. As in fio, arithmetic on a keyword needs no parentheses. */
export function expandValue(option: string, text: string, variables: Variables, context: string): string {
  if (option === "description") return text;
  const expanded = expand(text, variables, context);
  if (!/\$[a-z]/i.test(text) || TAKES_LISTS.test(option) || expanded.startsWith("(")) return expanded;
  const result = Math.trunc(evaluate(expanded, Number));
  return Number.isSafeInteger(result) ? String(result) : expanded;
}

/** Expands `${NAME}`, to nothing if it is unset, and fio's keywords. `context` starts an error. */
function expand(text: string, { env = {}, keywords = {} }: Variables, context: string): string {
  let length = text.length;
  const checkLength = () => {
    if (length > MAX_VALUE_LENGTH) throw invalidArgument(`${context} is longer than ${MAX_VALUE_LENGTH} characters`);
  };
  checkLength();
  return text.replace(/\$\{([^}]*)(\}?)|\$([a-z_]\w*)/gi, (whole, name: string, brace: string, keyword?: string) => {
    if (keyword !== undefined) {
      if (whole.match(FILE_KEYWORD)) return whole;
      if (Object.hasOwn(keywords, keyword)) return String(keywords[keyword]);
      throw invalidArgument(`${context} has ${quote(whole)}: a variable is written \${${keyword}}`);
    }
    if (!brace) throw invalidArgument(`${context} has ${quote(whole)} without a closing brace`);
    const value = (Object.hasOwn(env, name) && env[name]) || "";
    length += value.length - whole.length;
    checkLength();
    return value;
  });
}
