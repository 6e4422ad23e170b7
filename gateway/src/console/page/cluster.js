// Nodes, disks and rings.

import { badge, card, gauge, h, live, name, note, stack, table } from "./dom.js";
import { bytes, count } from "./format.js";

/** @type {Record<string, string>} */
const TONES = { up: "good", draining: "warning", down: "critical" };

/** @param {Status} status */
export function nodes(status) {
  return card(
    "Nodes",
    table(status.nodes, [
      ["Name", (node) => name(node.name), "long"],
      ["State", (node) => badge(node.drained ? "drained" : node.state, TONES[node.state])],
      ["Host", (node) => name(node.host), "long optional"],
      ["Rack", (node) => name(node.rack), "long"],
      ["Roles", (node) => node.roles.join(", "), "optional"],
      ["Gateway", (node) => node.gateway, "optional"],
      ["Version", (node) => node.version],
    ]),
  );
}

/** @param {Status} status */
function disks(status) {
  const use = (/** @type {Disk} */ disk) =>
    disk.failed ? badge("failed", "critical") : [gauge(disk.used / disk.capacity), h("span", { class: "quiet" }, `${bytes(disk.used)} of ${bytes(disk.capacity)}`)];
  return card(
    "Disks",
    table(status.disks, [
      ["Node", (disk) => name(disk.node), "long"],
      ["Folder", (disk) => name(disk.path), "long optional"],
      ["Tier", (disk) => disk.tier],
      ["Used", use],
      ["Free", (disk) => bytes(disk.available), "number"],
    ]),
    note("As each disk's file system reports it, for the nodes that are up."),
  );
}

/** @param {Status} status */
function rings(status) {
  const members = (/** @type {Ring} */ ring) =>
    ring.voters.map((voter) => {
      if (voter === ring.leader) return badge(`${voter} leads`, "good");
      return ring.members.some(({ node }) => node === voter) ? badge(voter) : badge(`${voter} is away`, "critical");
    });
  return card(
    "Rings",
    table(status.rings, [
      ["Ring", (ring) => String(ring.id)],
      ["Service", (ring) => ring.service],
      ["Members", (ring) => [!ring.leader && badge("no leader", "critical"), ...members(ring)]],
      ["Size", (ring) => count(ring.size), "number optional"],
      ["Calls/s", (ring) => count(ring.load), "number optional"],
      ["Lag", (ring) => count(ring.lag), "number"],
    ]),
  );
}

/** @param {Visit} visit */
export async function cluster(visit) {
  return stack(...[nodes, rings, disks].map((part) => live(visit, part)));
}
