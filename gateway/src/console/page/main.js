// Signing in, choosing the page, and keeping it up to date.

import { accounts } from "./accounts.js";
import { Refusal, get, token } from "./api.js";
import { record } from "./chart.js";
import { cluster } from "./cluster.js";
import { custody } from "./custody.js";
import { ask, button, card, complain, explain, h, name, note } from "./dom.js";
import { files } from "./folder.js";
import { jobs } from "./jobs.js";
import { overview } from "./overview.js";

const PAUSE = 2000;
/** The gateway checks every call, so this only spares others the pages that would be refused. */
const PAGES = [
  { title: "Overview", draw: overview, forAll: false },
  { title: "Cluster", draw: cluster, forAll: false },
  { title: "Custody", draw: custody, forAll: false },
  { title: "Files", draw: files, forAll: true },
  { title: "Accounts", draw: accounts, forAll: true },
  { title: "Jobs", draw: jobs, forAll: false },
];

const [main, nav, who] = ["main", "nav", "#who"].map((selector) => /** @type {Element} */ (document.querySelector(selector)));

/** @type {Session | undefined} */
let session;
/** @type {Status | undefined} */
let status;
let statusTime = 0;
/** What the page that is shown has asked for. @type {{ watchers: ((status: Status) => void)[], chores: (() => Promise<void>)[] }} */
let current = { watchers: [], chores: [] };

/** @param {string} reason */
function signOut(reason = "") {
  token.set("");
  session = undefined;
  status = undefined;
  current = { watchers: [], chores: [] };
  nav.replaceChildren();
  who.replaceChildren();
  complain(reason);
  const form = ask({ type: "password", placeholder: "Token", autocomplete: "off" }, "Sign in", (typed) => {
    if (!/^[\w.=-]+$/.test(typed.trim())) throw new Error("That is not a token.");
    token.set(typed.trim());
    return show();
  });
  main.replaceChildren(card("Sign in", note("Open the link that ", h("code", {}, "tarn console"), " prints, or paste a token."), form));
}

/** @param {unknown} error */
const isSignedOut = (error) => error instanceof Refusal && error.status === 401;

/** @param {Session} session */
function visit(session) {
  const [, wanted, query] = /^#\/([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const pages = PAGES.filter(({ forAll, draw }) => (session.read_only ? draw === files : forAll || session.role === "admin"));
  const page = pages.find(({ title }) => title.toLowerCase() === wanted) ?? pages[0];
  const link = (/** @type {typeof page} */ { title }) =>
    h("a", { href: `#/${title.toLowerCase()}`, ...(title === page.title && { "aria-current": "page" }) }, title);
  nav.replaceChildren(...pages.map(link));
  who.replaceChildren(name(`${session.user} in ${session.account}`), button("Sign out", signOut));
  document.title = `${page.title} · ${session.cluster} · Tarn`;
  // The status is fetched only for the pages that show it.
  if (performance.now() - statusTime > 2 * PAUSE) status = undefined;
  const asked = current;
  return page.draw({
    session,
    query: new URLSearchParams(query),
    watch(draw) {
      asked.watchers.push(draw);
      if (status) draw(status);
    },
    repeat: (work) => asked.chores.push(work),
    reload: () => asked === current && show(),
  });
}

async function show() {
  if (location.hash.startsWith("#token=")) {
    token.set(location.hash.slice("#token=".length));
    history.replaceState(null, "", location.pathname);
    session = undefined;
  }
  if (!token.get()) return signOut();
  const asked = (current = { watchers: [], chores: [] });
  try {
    const known = session ?? /** @type {Session} */ (await get("session"));
    // Another page may have been chosen meanwhile, here and below.
    if (asked !== current) return;
    session = known;
    const page = await visit(known);
    if (asked !== current) return;
    main.replaceChildren(page);
    if (!status) await refreshStatus().catch(() => {});
  } catch (error) {
    if (asked !== current) return;
    if (isSignedOut(error) || (!session && error instanceof Refusal && error.status < 500)) return signOut(explain(error));
    main.replaceChildren(h("p", { class: "banner critical" }, explain(error)));
  }
}

async function refreshStatus() {
  if (session?.role !== "admin" || !current.watchers.length) return;
  const latest = /** @type {Status} */ (await get("status"));
  status = latest;
  statusTime = performance.now();
  record(latest);
  for (const draw of current.watchers) draw(latest);
}

async function keepUp() {
  let hasFailed = false;
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, PAUSE));
    if (document.hidden) continue;
    try {
      await Promise.all([refreshStatus(), ...current.chores.map((work) => work())]);
      if (hasFailed && session) complain();
      hasFailed = false;
    } catch (error) {
      hasFailed = true;
      if (isSignedOut(error)) signOut(explain(error));
      else complain(`This page is out of date. ${explain(error)}`);
    }
  }
}

addEventListener("hashchange", () => {
  complain();
  scrollTo(0, 0);
  show();
});
show();
keepUp();
