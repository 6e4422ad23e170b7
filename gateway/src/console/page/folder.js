// The file browser: a folder, a page at a time.

import { Refusal, call, get, upload, withQuery } from "./api.js";
import { attempt, button, card, excuse, h, meter, name, note, pager, stack, table } from "./dom.js";
import { file } from "./file.js";
import { bytes, time } from "./format.js";

/** @param {string} path */
const linkTo = (path) => withQuery("#/files", { path });
/** @param {string} folder @param {string} child */
const join = (folder, child) => `${folder.replace(/\/$/, "")}/${child}`;

/** The path, with a link for each folder on it, and then `actions`. @param {string} path @param {Child[]} actions */
function heading(path, ...actions) {
  const names = path.split("/").filter(Boolean);
  const steps = names.flatMap((last, index) => [" / ", h("a", { href: linkTo(`/${names.slice(0, index + 1).join("/")}`) }, name(last))]);
  return h("div", { class: "row" }, h("h1", {}, h("a", { href: linkTo("/") }, "Files"), ...steps), h("div", { class: "row" }, ...actions));
}

/** @param {Entry} entry */
async function remove({ path }) {
  if (!confirm(`Delete ${JSON.stringify(path)}? \`tarn undelete\` can bring it back for a while.`)) return;
  await call("DELETE", "entry", { path });
  location.hash = linkTo(path.replace(/[^/]*$/, ""));
}

/** @param {string} path */
async function exists(path) {
  const unlessMissing = (/** @type {unknown} */ error) => (error instanceof Refusal && error.status === 404 ? false : Promise.reject(error));
  return get("entry", { path }).then(() => true, unlessMissing);
}

/** @param {string} folder @param {File[]} files @param {HTMLElement} slot */
async function uploadAll(folder, files, slot) {
  for (const [index, local] of files.entries()) {
    const path = join(folder, local.name);
    const overwrite = await exists(path);
    if (overwrite && !confirm(`Replace ${JSON.stringify(path)}?`)) continue;
    const show = (/** @type {number} */ fraction) => slot.replaceChildren(note(`Uploading ${index + 1} of ${files.length}: `, name(local.name)), meter(fraction));
    await upload(path, local, overwrite, show).finally(() => slot.replaceChildren());
  }
}

/** @param {Visit} visit @param {Entry} entry */
async function listing(visit, { path }) {
  const after = visit.query.get("after") ?? "";
  /** @type {{ entries: Entry[], next: string }} */
  const { entries, next } = await get("folder", { path, after });
  const list = table(entries, [
    ["Name", (entry) => h("a", { href: linkTo(entry.path) }, name(entry.name), entry.type === "folder" && "/"), "long"],
    ["Owner", (entry) => name(`${entry.owner}:${entry.group}`), "long optional"],
    ["Mode", (entry) => entry.mode + (entry.has_acl ? "+" : ""), "optional"],
    ["Modified", (entry) => time(entry.modified), "number optional"],
    ["Size", (entry) => entry.type === "file" && bytes(entry.length), "number"],
  ]);
  const empty = h("p", {}, after ? "There are no more entries." : "This folder is empty.");
  return [entries.length ? list : empty, pager(after && linkTo(path), next && withQuery("#/files", { path, after: next }))];
}

/** @param {Visit} visit */
export async function files(visit) {
  /** @type {Entry} */
  const entry = await get("entry", { path: visit.query.get("path") ?? "/" });
  const mayChange = visit.session.role !== "reader" && !visit.session.read_only;
  const removal = mayChange && entry.path !== "/" && button("Delete", () => remove(entry));
  if (entry.type === "file") return file(visit, entry, (download) => heading(entry.path, removal, download));

  const picker = h("input", { type: "file", multiple: "", hidden: "" });
  const progress = h("div");
  picker.onchange = () => attempt(() => uploadAll(entry.path, [...(picker.files ?? [])], progress).finally(visit.reload));
  const makeFolder = async () => {
    const child = prompt("The new folder's name");
    if (child) await call("PUT", "folder", { path: join(entry.path, child) }).then(visit.reload);
  };
  const actions = mayChange ? [removal, button("New folder", makeFolder), button("Upload", () => picker.click(), "primary"), picker] : [];
  // One may be allowed to add to a folder, or to pass through it, and not to list it.
  const content = await listing(visit, entry).catch(excuse);
  return stack(heading(entry.path, ...actions), card(null, progress, ...content));
}
