import { invalidArgument } from "@guestio/errors";

const MAX_SECONDS = 10 ** 8;

export const whole = (flag: string, least: number, most: number) => (text: string) => {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw invalidArgument(`${flag} must be a whole number from ${least} to ${most}, not ${JSON.stringify(text)}`);
};

export const seconds = (flag: string) => (text: string) => {
  if (/^\d*\.?\d+$/.test(text) && Number(text) > 0 && Number(text) <= MAX_SECONDS) return Number(text);
  throw invalidArgument(`${flag} must be a number of seconds above 0, not ${JSON.stringify(text)}`);
};
