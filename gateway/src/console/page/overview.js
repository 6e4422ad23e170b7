// Health at a glance.

import { charts } from "./chart.js";
import { nodes } from "./cluster.js";
import { badge, card, gauge, h, live, note, stack } from "./dom.js";
import { bytes, count, sum } from "./format.js";

/** A remedy has its commands between backticks. @param {string} text */
const withCommands = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

/** @param {Status} status */
function verdict({ problems }) {
  const healthy = h("div", { class: "banner good" }, h("strong", {}, "Healthy. "), "Every node is up, and every ring has a leader.");
  const describe = (/** @type {Problem} */ { name, severity, text, remedy, since }) =>
    h("div", { class: `banner ${severity}` }, badge(name), h("strong", {}, text), h("p", {}, ...withCommands(remedy)), note(`Since ${new Date(since).toLocaleString()}`));
  return stack(problems.every(({ severity }) => severity === "notice") && healthy, ...problems.map(describe));
}

/** @param {string} title @param {string} figure @param {Child[]} details */
const tile = (title, figure, ...details) => card(null, note(title), h("p", { class: "figure" }, figure), ...details);

/** @param {Status} status */
function figures({ nodes, rings, space, extents }) {
  const { used, capacity, available } = space;
  const entries = sum(rings.filter((ring) => ring.service === "naming").map((ring) => ring.size));
  return h(
    "div",
    { class: "grid small" },
    tile("Nodes up", `${nodes.filter((node) => node.state !== "down").length} of ${nodes.length}`),
    tile("Rings with a leader", `${rings.filter((ring) => ring.leader).length} of ${rings.length}`),
    tile("Files and folders", count(entries), note("deleted ones included")),
    tile("Missing extents", extents ? count(extents.missing) : "–", extents && note(`${count(extents.under_replicated)} under-replicated`)),
    tile("Disks used", `${count((100 * used) / capacity || 0)}%`, gauge(used / capacity), note(`${bytes(available)} free`)),
  );
}

/** @param {Visit} visit */
export async function overview(visit) {
  return stack(...[verdict, figures, charts, nodes].map((part) => live(visit, part)));
}
