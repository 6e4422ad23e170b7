// The last minutes of the cluster's traffic, from the differences between its statuses.

import { card, coloured, h, key } from "./dom.js";
import { bytes, count, seconds, sum } from "./format.js";

const WINDOW = 120_000;

/** Rates are for a second, and a latency is NaN without requests. @typedef {Record<string, number>} Sample */
/** @type {Sample[]} */
const samples = [];
/** @type {{ time: number, activity: Activity[] } | undefined} */
let last;

/** Takes the requests of a bucket to be spread evenly over it. @param {number} share @param {number[]} counts @param {number[]} bounds */
function quantile(share, counts, bounds) {
  let rank = share * sum(counts);
  for (const [index, inBucket] of counts.entries()) {
    const from = bounds[index - 1] ?? 0;
    const to = bounds[Math.min(index, bounds.length - 1)];
    if (inBucket > 0 && rank <= inBucket) return from + ((to - from) * rank) / inBucket;
    rank -= inBucket;
  }
  return NaN;
}

/** @param {Status} status */
export function record({ activity, bounds }) {
  const time = performance.now();
  const before = last;
  last = { time, activity };
  if (!before) return;
  // A node that has restarted counts from 0 again, and sits this round out.
  const pairs = activity.flatMap((now) => {
    const then = before.activity.find(({ node }) => node === now.node);
    return then && sum(then.requests) <= sum(now.requests) ? [{ then, now }] : [];
  });
  const rise = (/** @type {(sums: Activity) => number} */ pick) => sum(pairs.map(({ then, now }) => Math.max(0, pick(now) - pick(then))));
  const counts = [...bounds, Infinity].map((_, index) => rise((sums) => sums.requests[index] ?? 0));
  const elapsed = (time - before.time) / 1000;
  samples.push({
    time,
    read: rise((sums) => sums.read) / elapsed,
    written: rise((sums) => sums.written) / elapsed,
    all: sum(counts) / elapsed,
    failed: rise((sums) => sums.failures) / elapsed,
    median: quantile(0.5, counts, bounds),
    "99th percentile": quantile(0.99, counts, bounds),
  });
  while (samples[0].time < time - WINDOW) samples.shift();
}

/** @param {string} tag @param {Record<string, string>} attributes */
function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** The next of 1, 2 or 5 times a power of ten, in units that are powers of `base`. @param {number} value @param {number} base */
function roundUp(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  return unit * ([1, 2, 5, 10, 20, 50, 100, 200, 500].find((step) => step * unit >= value) ?? base);
}

/** @param {string} title @param {string[]} names @param {(value: number) => string} show @param {number} least @param {number} base */
function chart(title, names, show, least, base) {
  const top = roundUp(Math.max(least, ...samples.flatMap((sample) => names.map((name) => sample[name] || 0))), base);
  const latest = samples.at(-1) ?? {};
  const line = (/** @type {string} */ name) =>
    samples.map((sample, index) => {
      const point = `${100 - (100 * (latest.time - sample.time)) / WINDOW},${100 - (100 * sample[name]) / top}`;
      if (Number.isNaN(sample[name])) return "";
      return samples[index - 1]?.[name] >= 0 ? `L${point}` : `M${point}h0`;
    });
  const picture = svg("svg", { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title });
  picture.append(
    svg("path", { class: "rules", d: "M0,0H100M0,50H100M0,100H100" }),
    ...names.map((name, index) => coloured(index, svg("path", { d: line(name).join("") }))).reverse(),
  );
  const keys = names.map((name, index) => key(index, `${name} ${latest[name] >= 0 ? show(latest[name]) : "–"}`));
  return card(
    title,
    h("div", {}, ...keys),
    h("div", { class: "quiet" }, show(top)),
    picture,
    h("div", { class: "axis quiet" }, h("span", {}, "2 minutes ago"), h("span", {}, "now")),
  );
}

export function charts() {
  return h(
    "div",
    { class: "grid" },
    chart("Throughput", ["read", "written"], (value) => `${bytes(value)}/s`, 1024, 1024),
    chart("Requests", ["all", "failed"], (value) => `${count(value)}/s`, 1, 1000),
    chart("Latency", ["median", "99th percentile"], seconds, 0.001, 1000),
  );
}
