// `guestio help layers` and `help sources`, from the tables that the parsers use.
import { FORMATS, formatEntry, kebabCase, LAYER_KINDS, SOURCE_KINDS } from "@guestio/source";

const entry = (title: string, ...lines: string[]) => [`  ${title}`, ...lines.map((line) => `      ${line}`)].join("\n");

function layers(): string[] {
  const kinds = Object.entries(LAYER_KINDS).map(([name, { summary, keys, example }]) =>
    entry(`${name}: ${summary}`, `keys: ${Object.keys(keys).map(kebabCase).join(", ")}`, `as in: --layer ${example}`),
  );
  return [
    "A layer wraps a disk in another. Give --layer NAME[:KEY=VALUE,...] once for each, innermost first.",
    ...kinds,
    entry("module: a layer that your own code makes", "as in: --layer module:count.js,kind=read"),
    "Sizes are in powers of 1024 (64k, 1.5G), times need a unit (200us, 5ms), and a switch is on or off.\nTwo commas stand for one in a value.",
  ];
}

function sources(): string[] {
  const extensions = FORMATS.flatMap((format) => formatEntry(format).extensions);
  return [
    "A source names a disk.",
    entry(
      "PATH",
      "a file or block device",
      `it is raw unless --format or its extension says otherwise: ${extensions.join(" ")}`,
    ),
    ...SOURCE_KINDS.map(({ forms, summary }) => entry(forms.join("\n  "), summary)),
    "Put ./ before a path that starts like one of these.",
  ];
}

/** Each gives its paragraphs. */
export const HELP_TOPICS: ReadonlyMap<string, () => string[]> = new Map(Object.entries({ layers, sources }));
