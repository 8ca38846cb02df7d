// Numbers, times and names as people read them.

export const number = new Intl.NumberFormat("en-US").format;
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
export const sum = (items, pick) => items.reduce((total, item) => total + pick(item), 0);
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const byName = new Intl.Collator("en", { numeric: true }).compare;

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  for (; bytes >= 1023.95 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${bytes.toFixed(unit ? 1 : 0)}\u00a0${units[unit]}`;
}

const TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
export const time = (ns) => TIME.format(ns / 1e6);

const EXACT_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
export const exactTime = (ns) => EXACT_TIME.format(ns / 1e6);

export function duration(ns) {
  const seconds = ns / 1e9;
  if (seconds < 90) return `${seconds.toFixed(1)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export const superscript = (value) => String(value).replace(/./g, (c) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[c] ?? "⁻");

export function probability(value) {
  if (value >= 1e-4) return `${Number((100 * value).toPrecision(2))}%`;
  const [digits, exponent] = value.toExponential(1).split("e");
  return `${digits} × 10${superscript(exponent)}`;
}

/** Spells out the characters that would hide in a name, or reverse what follows them. */
export const visible = (text) =>
  text.replace(
    /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** The last name in a disk's path. */
export const leaf = (path) => visible(path.split("/").findLast(Boolean) ?? path);

/** The items of a list that was typed with commas or spaces. */
export const words = (text) => text.split(/[\s,]+/).filter(Boolean);
