// Which naming ring holds which names.

import { get, withQuery } from "./api.js";
import { ask, card, coloured, h, key, live, meter, name, note, stack } from "./dom.js";
import { count, sum } from "./format.js";

/** The first naming ring is 2, and those that are added start at 6. @param {number} ring */
const colourOf = (ring) => Math.max(0, ring - 5);

/** @param {Status} status */
function rings(status) {
  const naming = status.rings.filter((ring) => ring.service === "naming");
  const total = sum(naming.map((ring) => ring.size));
  const describe = (/** @type {Ring} */ ring) => {
    const share = meter(ring.size / total);
    share.style.setProperty("--tone", "var(--colour)");
    const facts = `${count(ring.size)} entries, ${count(ring.load)} calls/s, ${ring.leader ? `led by ${ring.leader}` : "no leader"}`;
    return coloured(colourOf(ring.id), card(key(colourOf(ring.id), `Ring ${ring.id}`), share, note(facts)));
  };
  return h("div", { class: "grid small" }, ...naming.map(describe));
}

/** @param {Region} region */
function share({ from, to, ring }) {
  const names = [from && "from ", from && name(from), from && to && ", ", to && "before ", to && name(to)];
  const box = h("div", {}, h("strong", {}, `Ring ${ring}`), h("div", {}, ...(from || to ? names : ["all names"])));
  return coloured(colourOf(ring), box);
}

/** @param {Visit} visit */
export async function custody(visit) {
  const path = visit.query.get("path") ?? "";
  /** @type {Region[]} */
  const regions = await get("regions", { path });
  const labelOf = (/** @type {Region} */ { account, folder }) => (account === visit.session.account ? folder : `${account}:${folder}`);
  const lanes = [...Map.groupBy(regions, labelOf)].flatMap(([label, shares]) => [name(label), h("div", { class: "shares" }, ...shares.map(share))]);
  const scope = path
    ? h("a", { href: "#/custody" }, "Show the whole map")
    : "The map has up to 200 folders: those whose regions are in use, and those near the root. Look any other up by its path.";
  return stack(
    live(visit, rings),
    card(
      "Map of custody",
      note("A ring holds these names of a folder, and all below them that is not handed on."),
      lanes.length ? h("div", { class: "lanes" }, ...lanes) : h("p", {}, "That is a file, which has no names below it."),
      ask({ placeholder: "/a/folder", value: path }, "Look up", (path) => (location.hash = withQuery("#/custody", { path }))),
      note(scope),
    ),
  );
}
