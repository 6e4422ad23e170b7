// Accounts against their quotas.

import { get, withQuery } from "./api.js";
import { card, fill, gauge, h, note, pager, stack } from "./dom.js";
import { bytes, count } from "./format.js";

/** Each limit's key, label and unit, and whether it is a rate. @type {[string, string, (value: number) => string, boolean][]} */
const LIMITS = [
  ["space", "Space", bytes, false],
  ["entries", "Files and folders", count, false],
  ["read_bytes", "Bytes read", (value) => `${bytes(value)}/s`, true],
  ["write_bytes", "Bytes written", (value) => `${bytes(value)}/s`, true],
  ["reads", "Reads", (value) => `${count(value)}/s`, true],
  ["writes", "Writes", (value) => `${count(value)}/s`, true],
];

/** Rates are over this many looks. */
const LOOKS = 6;

/** @typedef {{ accounts: Account[], next: string, time: number }} Look */

/** The sums are a few seconds late, so rates go by several looks. @param {Account} account @param {Look} first @param {Look} last */
function describe(account, first, last) {
  const before = first.accounts.find(({ name }) => name === account.name);
  const lines = LIMITS.map(([key, label, show, isRate]) => {
    const rate = (1000 * (account.used[key] - (before?.used[key] ?? NaN))) / (last.time - first.time);
    const used = isRate ? rate : account.used[key];
    const limit = account.quota[key];
    const figure = `${used >= 0 ? show(used) : "measuring"}${limit ? ` of ${show(limit)}` : ", no limit"}`;
    return h("div", {}, h("p", { class: "axis" }, h("span", {}, label), h("span", { class: "quiet" }, figure)), limit !== null && gauge(used / limit));
  });
  return card(account.name, ...lines, note(`Calls throttled so far: ${count(account.used.throttled)}`));
}

/** @param {Visit} visit */
export async function accounts(visit) {
  const slot = h("div");
  const after = visit.query.get("after") ?? "";
  /** @type {Look[]} */
  const looks = [];
  const look = async () => {
    /** @type {Look} */
    const last = { ...(await get(visit.session.role === "admin" ? "accounts" : "account", { after })), time: performance.now() };
    if (looks.push(last) > LOOKS) looks.shift();
    const cards = last.accounts.map((account) => describe(account, looks[0], last));
    const links = pager(after && "#/accounts", last.next && withQuery("#/accounts", { after: last.next }));
    fill(slot, stack(h("div", { class: "grid" }, ...cards), links));
  };
  await look();
  visit.repeat(look);
  return slot;
}
