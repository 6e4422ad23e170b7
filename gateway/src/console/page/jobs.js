// The nodes' background jobs.

import { badge, card, h, live, meter, name, note, stack, table } from "./dom.js";
import { count, sum } from "./format.js";

/** What each job had done when it was first seen at work. @type {Map<string, number>} */
const starts = new Map();

/** @param {Job} job */
const idOf = (job) => `${job.node} ${job.job}`;

/** @param {Job} job */
function progress(job) {
  const id = idOf(job);
  if (!starts.has(id)) starts.set(id, job.done);
  const done = job.done - (starts.get(id) ?? 0);
  if (job.error) return [badge("failing", "critical"), h("span", { class: "quiet" }, job.error)];
  return meter(done / (done + job.remaining));
}

/** @param {Job[]} jobs */
function list(jobs) {
  return table(jobs, [
    ["Job", (job) => job.job],
    ["Node", (job) => name(job.node), "long"],
    ["Progress", progress, "long"],
    ["Done", (job) => count(job.done), "number optional"],
    ["Left", (job) => count(job.remaining), "number"],
  ]);
}

/** @param {Job} job */
const isAtWork = (job) => job.remaining > 0 || job.error !== null;

/** @param {Status} status */
function atWork({ jobs }) {
  return card("At work", jobs.some(isAtWork) ? list(jobs.filter(isAtWork)) : h("p", {}, "No job has work left, and none is failing."));
}

/** @param {Status} status */
function idle({ jobs }) {
  const rest = jobs.filter((job) => !isAtWork(job));
  for (const job of rest) starts.delete(idOf(job));
  const kinds = [...Map.groupBy(rest, (job) => job.job)].sort(([a], [b]) => a.localeCompare(b));
  return card(
    "Idle",
    table(kinds, [
      ["Job", ([kind]) => kind],
      ["Nodes", ([, each]) => count(each.length), "number"],
      ["Done", ([, each]) => count(sum(each.map((job) => job.done))), "number"],
    ]),
    note("Done counts items since each node started."),
  );
}

/** @param {Visit} visit */
export async function jobs(visit) {
  return stack(live(visit, atWork), live(visit, idle));
}
