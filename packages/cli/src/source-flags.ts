import { FORMATS, type ImageFormat } from "@guestio/source";
import { Option } from "commander";

export const SOURCE = "a path, ram:SIZE, a URL or another source (see guestio help sources)";

export interface SourceFlags {
  readonly format?: ImageFormat;
  readonly layer?: string[];
  readonly trustBacking?: boolean;
}

export const sourceOptions = ({ format, layer, trustBacking }: SourceFlags) => ({
  format,
  layers: layer,
  trustBacking,
});

export const choice = (flags: string, help: string, values: readonly string[]) =>
  new Option(flags, help).choices(values);
export const formatOption = (whose: string) =>
  choice("--format <format>", `${whose} format (default: by its extension)`, FORMATS);
export const trustOption = () => new Option("--trust-backing", "follow backing names even out of an image's folder");

export const layerOption = (flag = "--layer", what = "wrap the source") =>
  new Option(
    `${flag} <layer>`,
    `${what} in NAME[:KEY=VALUE,...] or module:FILE[,KEY=VALUE,...]; innermost first (see guestio help layers)`,
  ).argParser((text, earlier: string[] = []) => [...earlier, text]);
