// One file: what it is, where its extents are, and how it starts.

import { call, download, get, withQuery } from "./api.js";
import { button, card, coloured, excuse, h, key, name, note, pager, stack } from "./dom.js";
import { bytes, count, time } from "./format.js";

const TIERS = ["ssd", "hdd", "remote"];
const TEXT_BYTES = 64 << 10;
const DUMP_BYTES = 512;
const IMAGE_BYTES = 16 << 20;
/** By how they start. SVG is not among them, since it can hold scripts. */
const IMAGES = { png: /^\x89PNG/, jpeg: /^\xff\xd8\xff/, gif: /^GIF8[79]a/, webp: /^RIFF.{4}WEBP/s };

/** @param {Entry} entry */
function facts(entry) {
  const state = [entry.sealed && "sealed", entry.leased && "being written", entry.expires && `expires ${time(entry.expires)}`];
  const lines = [
    ["Size", `${bytes(entry.length)} (${count(entry.length)} bytes)`],
    ["Modified", time(entry.modified)],
    ["Access", `${entry.owner}:${entry.group}, mode ${entry.mode}${entry.has_acl ? ", with an ACL" : ""}`],
    ["State", state.filter(Boolean).join(", ") || "takes appends"],
  ];
  return h("dl", {}, ...lines.flatMap(([term, value]) => [h("dt", {}, term), h("dd", {}, value)]));
}

/** A lane for each node, and one for object storage, with the file's bytes from left to right. @param {Entry} entry @param {number} offset */
async function picture({ path, length }, offset) {
  /** @type {Extent[]} */
  const extents = await get("extents", { path, offset });
  if (!extents.length) return [h("p", {}, "It has no extents.")];
  const start = extents[0].offset;
  const end = Math.max(...extents.map((extent) => extent.offset + extent.length));
  const copies = extents.flatMap((extent) => extent.replicas.map(({ node, tier }) => ({ extent, tier, place: tier === "remote" ? "" : node })));
  const block = (/** @type {typeof copies[0]} */ { extent, tier }) => {
    const title = `Extent ${extent.id}: ${bytes(extent.length)} from byte ${count(extent.offset)}, ${tier}${extent.sealed ? "" : ", open"}`;
    const element = coloured(TIERS.indexOf(tier), h("span", { title, class: extent.sealed ? "" : "open" }));
    element.style.left = `${(100 * (extent.offset - start)) / (end - start)}%`;
    element.style.width = `${(100 * extent.length) / (end - start)}%`;
    return element;
  };
  const places = [...Map.groupBy(copies, (copy) => copy.place)];
  places.sort(([a], [b]) => Number(!a) - Number(!b) || a.localeCompare(b, "en", { numeric: true }));
  const lanes = places.flatMap(([place, held]) => [name(place || "object storage"), h("div", { class: "lane" }, ...held.map(block))]);
  const axis = h("div", { class: "axis quiet" }, h("span", {}, bytes(start)), h("span", {}, bytes(end)));
  return [
    h("div", { class: "lanes" }, ...lanes, h("span"), axis),
    h("p", {}, ...TIERS.map((tier, index) => key(index, tier)), h("span", { class: "quiet" }, `Extents: ${extents.length}. An open one is striped.`)),
    pager(start > 0 && withQuery("#/files", { path }), end < length && withQuery("#/files", { path, offset: end })),
  ];
}

/** @param {Uint8Array} data */
function dump(data) {
  const line = (/** @type {number} */ offset) => {
    const row = [...data.subarray(offset, offset + 16)];
    const digits = row.map((byte) => byte.toString(16).padStart(2, "0"));
    const letters = String.fromCharCode(...row).replace(/[^ -~]/g, ".");
    return `${offset.toString(16).padStart(4, "0")}  ${digits.join(" ").padEnd(47)}  ${letters}`;
  };
  return Array.from({ length: Math.ceil(data.length / 16) }, (_, index) => line(16 * index)).join("\n");
}

/** @param {Uint8Array} data @param {boolean} isCut */
function asText(data, isCut) {
  try {
    return data.includes(0) ? null : new TextDecoder("utf-8", { fatal: true }).decode(data, { stream: isCut });
  } catch {
    return null;
  }
}

/** @param {Entry} entry */
async function preview({ path, length }) {
  const read = async (/** @type {number} */ length) => (await call("GET", "file", { path, length })).arrayBuffer();
  const data = new Uint8Array(await read(TEXT_BYTES));
  if (!data.length) return [h("p", {}, "It is empty.")];
  const kind = Object.entries(IMAGES).find(([, start]) => start.test(String.fromCharCode(...data.subarray(0, 12))));
  if (kind && length <= IMAGE_BYTES) {
    const image = h("img", { class: "preview", alt: "The file's picture" });
    image.src = URL.createObjectURL(new Blob([await read(IMAGE_BYTES)], { type: `image/${kind[0]}` }));
    image.onload = image.onerror = () => URL.revokeObjectURL(image.src);
    return [image];
  }
  const text = asText(data, data.length < length);
  const shown = text === null ? data.subarray(0, DUMP_BYTES) : data;
  return [h("pre", { tabindex: "0" }, text?.replaceAll("\r\n", "\n") ?? dump(shown)), shown.length < length && note(`The first ${bytes(shown.length)}.`)];
}

/** @param {Visit} visit @param {Entry} entry @param {(download: Node) => Node} heading */
export async function file(visit, entry, heading) {
  const parts = [picture(entry, Number(visit.query.get("offset"))), preview(entry)];
  const [extents, start] = await Promise.all(parts.map((part) => part.catch(excuse)));
  const save = button("Download", () => download(entry.path), "primary");
  return stack(heading(save), card(null, facts(entry)), card("Extents", ...extents), card("Preview", ...start));
}
