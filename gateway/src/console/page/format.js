// Numbers and names as people read them.

/** @param {number} value */
export const count = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 1 : 0 });

/** @param {number} value */
export function bytes(value) {
  const power = Math.max(0, Math.min(5, Math.floor(Math.log2(value) / 10)));
  return `${count(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}

/** @param {number} value */
export const seconds = (value) => (value < 1 ? `${count(value * 1000)} ms` : `${count(value)} s`);

/** In the browser's time zone. @param {number} millis */
export const time = (millis) => new Date(millis).toLocaleString("sv", { dateStyle: "short", timeStyle: "short" });

/** Spells out the characters that would hide or reorder those around them. @param {string} text */
export function printable(text) {
  return text.replace(/(?![\n\t])[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);
}

/** @param {number[]} values */
export const sum = (values) => values.reduce((total, value) => total + value, 0);
