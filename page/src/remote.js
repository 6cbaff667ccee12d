// Remote: another station's file server. Browsing uses the listing at hand, and costs no air time.

import { json, request, url } from "./api.js";
import { h } from "./dom.js";
import { ago, count, facts, size } from "./format.js";
import { button, card, empty, form, Pager, reason, row, rowButton, stationPicker } from "./parts.js";
import { callsignOf, nameFor } from "./roster.js";
import { sendTo } from "./send.js";
import { act, live } from "./state.js";
import { activeRow, outboxRow } from "./transfers.js";

/** @import { Listing, Row, Server } from "./types.js" */

const choices = { callsign: "", via: "" };
const pager = new Pager();
/**
 * The IDs of the entries that this page has queued, by their servers and paths.
 * @type {Map<string, number>}
 */
const fetches = new Map();
/** @type {Listing | null} */
let listing = null;
/** Which listing was last read from our own station. */
let loaded = "";
/** Empty for the top, and otherwise it ends in a slash. */
let folder = "";

export function view() {
  const callsign = callsignOf(choices);
  const server = live.servers.find((known) => known.callsign === callsign);
  if (server?.listed) load(server);
  const transfers = live.transfers.filter(({ peer, route }) => peer === callsign && route.length === 0);
  const waiting = live.outbox.filter((entry) => entry.fetch && entry.to === callsign && entry.state !== "sending");
  const ask = () => request("POST", url(["servers", choices.callsign.trim(), "list"], { via: choices.via }));
  const picker = stationPicker("Server", choices, (heard) => heard.is_file_server);
  const nothing = empty(
    "remote",
    server?.is_asking ? "Its listing will appear here." : "Choose a file server, and ask it for its listing.",
  );
  return [
    card(
      "File server",
      form(ask, picker, status(server)),
      h("ul", {}, transfers.map(activeRow), waiting.map(outboxRow)),
    ),
    card("Files", server?.listed && listing?.callsign === callsign ? files(listing) : nothing),
  ];
}

/** @param {Server} server */
function load({ callsign, listed }) {
  const wanted = `${callsign} ${listed}`;
  if (loaded === wanted) return;
  loaded = wanted;
  act(async () => {
    /** @type {Listing} */
    const found = await json("GET", url(["servers", nameFor(callsign)]));
    if (loaded !== wanted) return;
    if (listing?.callsign !== callsign || !found.entries.some(({ path }) => path.startsWith(folder))) folder = "";
    listing = found;
  });
}

/** @param {Server | undefined} server */
function status(server) {
  const age = server?.listed ? `This listing came ${ago(server.listed)}.` : "Asking for a listing goes on the air.";
  return h(
    "div.summary",
    {},
    h("div.detail", { role: "status" }, age, server?.error && reason(`asked ${ago(server.asked)}: ${server.error}`)),
    h("button.primary", { disabled: server?.is_asking }, server?.listed ? "Ask again" : "Ask for listing"),
  );
}

/** @param {string} path */
function open(path) {
  folder = path;
}

/** @param {Listing} shown */
function files(shown) {
  const names = folder.split("/").slice(0, -1);
  const crumbs = [shown.callsign, ...names].map((name, depth) => {
    const path = names
      .slice(0, depth)
      .map((part) => `${part}/`)
      .join("");
    return button(name, () => open(path), { key: path, class: "link" });
  });
  const upload = button("Upload here", () => sendTo({ ...choices, directory: folder }));
  const rows = childrenOf(shown.entries);
  return [
    h("div.toolbar", {}, h("nav.crumbs", { "aria-label": "Folders" }, crumbs), upload),
    shown.is_incomplete && h("p.reason", {}, "The server could not list everything."),
    rows.length > 0 ? pager.list(rows, (child) => entryRow(shown, child)) : empty("folder", "This folder is empty."),
  ];
}

/**
 * What is in the open folder, with folders first. A listing need not name a folder that it has files in.
 * @param {Row[]} entries
 */
function childrenOf(entries) {
  /** @type {Map<string, Row>} */
  const children = new Map();
  for (const entry of entries.filter(({ path }) => path.startsWith(folder) && path !== folder)) {
    const [name, ...deeper] = entry.path.slice(folder.length).split("/");
    const isFolder = deeper.length > 0 || entry.size === null;
    const child = isFolder ? { path: `${folder}${name}/`, modified: "", size: null } : entry;
    children.set(child.path, child);
  }
  const order = (/** @type {Row} */ a, /** @type {Row} */ b) =>
    Number(a.size !== null) - Number(b.size !== null) || a.path.localeCompare(b.path);
  return [...children.values()].sort(order);
}

/**
 * @param {Listing} shown
 * @param {Row} entry
 */
function entryRow({ callsign, entries }, { path, modified, size: bytes }) {
  const name = path.slice(folder.length).replace(/\/$/, "");
  const fetchIt = async () => {
    const { id } = await json("POST", url(["servers", nameFor(callsign), "fetch"], { path, via: choices.via }));
    fetches.set(`${callsign} ${path}`, id);
  };
  const actions = rowButton("Fetch", fetchIt, { "aria-label": `Fetch ${name}` });
  const news = newsOf(callsign, path);
  if (bytes !== null)
    return row({ key: path, symbol: "file", name, detail: facts(size(bytes), modified, news), actions });
  const inside = entries.filter((entry) => entry.size !== null && entry.path.startsWith(path));
  const detail = facts(count(inside.length, "file"), size(inside.reduce((sum, entry) => sum + (entry.size ?? 0), 0)));
  const link = button(name, () => open(path), { class: "link" });
  return row({ key: path, symbol: "folder", tone: "good", name: link, detail: facts(detail, news), actions });
}

/**
 * How the latest fetch of `path` stands.
 * @param {string} server
 * @param {string} path
 */
function newsOf(server, path) {
  const entry = live.outbox.find(({ to, fetch }) => to === server && fetch === path);
  if (entry) return entry.detail;
  const latest = live.history.filter((past) => past.outbox_id === fetches.get(`${server} ${path}`)).pop();
  return latest?.outcome === "delivered" && `Fetched to the inbox ${ago(latest.ended)}`;
}
