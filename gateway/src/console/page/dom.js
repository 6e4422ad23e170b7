// The parts that pages are made of. A string only ever becomes a text node, never markup.

import { printable } from "./format.js";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Record<string, string>} attributes @param {Child[]} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  for (const child of children) if (child) element.append(typeof child === "string" ? printable(child) : child);
  return element;
}

/** Leaves `slot` alone if it has that already, so that a selection in it lasts. @param {Element} slot @param {Node} content */
export function fill(slot, content) {
  if (!slot.firstChild?.isEqualNode(content)) slot.replaceChildren(content);
}

/** A part of a page that follows the cluster's status. @param {Visit} visit @param {(status: Status) => Node} draw */
export function live(visit, draw) {
  const slot = h("div");
  visit.watch((status) => fill(slot, draw(status)));
  return slot;
}

/** Shows what has gone wrong above the page, or with nothing takes that away. @param {unknown} [error] */
export function complain(error) {
  const banner = /** @type {HTMLElement} */ (document.getElementById("trouble"));
  banner.hidden = !error;
  banner.textContent = printable(explain(error));
}

/** @param {unknown} error */
export const explain = (error) => (error instanceof Error ? error.message : String(error ?? ""));

/** Stands in for a part of a page that could not be had. @param {unknown} error */
export const excuse = (error) => [h("p", { class: "banner warning" }, explain(error))];

/** @param {string} label @param {() => unknown} action @param {string} kind */
export function button(label, action, kind = "") {
  const element = h("button", { type: "button", class: kind }, label);
  element.onclick = () => attempt(action);
  return element;
}

/** A field with a button. @param {Record<string, string>} field @param {string} label @param {(value: string) => unknown} action */
export function ask(field, label, action) {
  const input = h("input", { required: "", "aria-label": field.placeholder ?? label, ...field });
  const form = h("form", { class: "row" }, input, h("button", { class: "primary" }, label));
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(() => action(input.value));
  };
  return form;
}

/** @param {() => unknown} action */
export function attempt(action) {
  complain();
  Promise.resolve().then(action).catch(complain);
}

/** @param {Child[]} children */
export const stack = (...children) => h("div", { class: "stack" }, ...children);

/** @param {Child} title @param {Child[]} children */
export const card = (title, ...children) => h("section", { class: "card" }, title && h("h2", {}, title), ...children);

/** @param {Child[]} children */
export const note = (...children) => h("p", { class: "quiet" }, ...children);

/** What a user has called something. @param {string} text */
export const name = (text) => h("span", { class: "name" }, text.replace(/[\n\t]/g, (c) => (c === "\n" ? "\\n" : "\\t")));

/** @param {string} text @param {string} tone */
export const badge = (text, tone = "") => h("span", { class: `badge ${tone}` }, text);

/** @param {number} fraction @param {string} tone */
export function meter(fraction, tone = "") {
  const percent = Math.round(100 * Math.min(1, fraction || 0));
  const bar = h("div");
  bar.style.width = `${percent}%`;
  return h("div", { class: `meter ${tone}`, role: "meter", "aria-valuenow": String(percent) }, bar);
}

/** How full something is that must not fill up. @param {number} fraction */
export const gauge = (fraction) => meter(fraction, fraction >= 0.95 ? "critical" : fraction >= 0.85 ? "warning" : "");

/** @template {HTMLElement | SVGElement} E @param {number} index @param {E} element */
export function coloured(index, element) {
  element.style.setProperty("--colour", `var(--colour-${index % 6})`);
  return element;
}

/** What a colour stands for. @param {number} index @param {string} text */
export const key = (index, text) => coloured(index, h("span", { class: "key" }, text));

/**
 * Each column is a heading, a cell for an item, and classes: `number`, `long`, and `optional` for narrow screens.
 * @template T @param {T[]} items @param {[string, (item: T) => Child | Child[], string?][]} columns
 */
export function table(items, columns) {
  const row = (/** @type {T} */ item) =>
    h("tr", {}, ...columns.map(([, cell, kind = ""]) => h("td", { class: kind }, ...[cell(item)].flat())));
  const headings = columns.map(([heading, , kind = ""]) => h("th", { class: kind, scope: "col" }, heading));
  return h("table", {}, h("thead", {}, h("tr", {}, ...headings)), h("tbody", {}, ...items.map(row)));
}

/** Links to the first and the next page, as far as there are such. @param {string | false} first @param {string | false} next */
export function pager(first, next) {
  const links = [first && h("a", { href: first }, "First page"), next && h("a", { href: next }, "Next page")];
  return (first || next) && h("p", { class: "axis" }, ...links.map((link) => link || h("span")));
}
