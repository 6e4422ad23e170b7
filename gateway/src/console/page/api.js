// The gateway's calls, and the token that they carry. It is kept for this tab only.

import { h } from "./dom.js";

const PATIENCE = 60_000;

/** @typedef {Record<string, string | number | boolean>} Query */

export class Refusal extends Error {
  /** @param {number} status @param {string} body */
  constructor(status, body) {
    let message = body.trim() || `the gateway has answered with ${status}`;
    try {
      message = JSON.parse(body).error;
    } catch {
      // A proxy's answer, or that of a node which is starting.
    }
    super(message);
    this.status = status;
  }
}

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (/** @type {string} */ value) => sessionStorage.setItem("token", value),
};

/** @param {string} start @param {Query} query */
export function withQuery(start, query) {
  return `${start}?${new URLSearchParams(Object.entries(query).map(([name, value]) => [name, String(value)]))}`;
}

const unreachable = () => new Error("The gateway does not answer.");

/** @param {string} method @param {string} name @param {Query} query */
export async function call(method, name, query = {}) {
  const options = { method, headers: { authorization: `Bearer ${token.get()}` }, signal: AbortSignal.timeout(PATIENCE) };
  const response = await fetch(withQuery(`api/${name}`, query), options).catch(() => Promise.reject(unreachable()));
  if (!response.ok) throw new Refusal(response.status, await response.text());
  return response;
}

/** @template T @param {string} name @param {Query} query @returns {Promise<T>} */
export async function get(name, query = {}) {
  return (await call("GET", name, query)).json();
}

/**
 * `fetch` does not tell how far an upload is.
 * @param {string} path @param {File} file @param {boolean} overwrite @param {(fraction: number) => void} progress
 * @returns {Promise<void>}
 */
export function upload(path, file, overwrite, progress) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", withQuery("api/file", { path, overwrite }));
    request.setRequestHeader("authorization", `Bearer ${token.get()}`);
    request.upload.onprogress = (event) => progress(event.loaded / event.total);
    request.onload = () => (request.status === 200 ? resolve() : reject(new Refusal(request.status, request.responseText)));
    request.onerror = () => reject(unreachable());
    request.send(file);
  });
}

/** @param {string} path */
export async function download(path) {
  // The form's refusal would take the place of this page.
  await call("GET", "file", { path, length: 1 });
  const field = h("input", { type: "hidden", name: "token", value: token.get() });
  const form = h("form", { method: "post", action: withQuery("api/file", { path }) }, field);
  document.body.append(form);
  form.submit();
  form.remove();
}
