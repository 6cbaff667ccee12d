// Inbox: the files that have arrived.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { ago, facts, size } from "./format.js";
import { button, card, empty, Pager, row } from "./parts.js";
import { live } from "./state.js";

/** @import { PastFile, PastTransfer } from "./api.js" */
/** @typedef {{ past: PastTransfer, file: PastFile, place: number }} Arrival */

const pager = new Pager();
/**
 * The previews that are open, by their addresses: the text, or `null` for a picture.
 * @type {Map<string, string | null>}
 */
const previews = new Map();

export function view() {
  const arrivals = latestArrivals();
  const nothing = empty("inbox", `Files that are sent to ${live.station?.callsign} will appear here.`);
  return [card("Received", arrivals.length > 0 ? pager.list(arrivals, arrivalRow) : nothing)];
}

/** Newest first. A file that has been saved twice under one name is listed once. */
function latestArrivals() {
  /** @type {Map<string, Arrival>} */
  const arrivals = new Map();
  for (const past of live.history.filter(({ direction }) => direction === "received").reverse()) {
    past.files.forEach((file, place) => {
      if (file.saved_as && !arrivals.has(file.saved_as)) arrivals.set(file.saved_as, { past, file, place });
    });
  }
  return [...arrivals.values()];
}

/** @param {Arrival} arrival */
function arrivalRow({ past, file, place }) {
  const address = url(["history", past.id, "previews", place]);
  const download = { href: url(["history", past.id, "files", place]), download: true };
  const isOpen = previews.has(address);
  const savedName = file.saved_as?.split(/[/\\]/).pop() ?? "";
  return row({
    key: address,
    symbol: "file",
    name: file.name,
    detail: facts(
      `From ${past.peer}`,
      size(file.size),
      ago(past.ended),
      !file.name.endsWith(savedName) && `Saved as ${savedName}`,
    ),
    actions: [
      button("Preview", () => toggle(address), {
        "aria-expanded": String(isOpen),
        "aria-label": `Preview ${file.name}`,
      }),
      h("a.button", { ...download, "aria-label": `Download ${file.name}` }, "Download"),
    ],
    below: isOpen && preview(address, file.name),
  });
}

/** @param {string} address */
async function toggle(address) {
  if (previews.delete(address)) return;
  const response = await request("GET", address);
  const isPicture = response.headers.get("content-type")?.startsWith("image/");
  if (isPicture) await response.body?.cancel();
  previews.set(address, isPicture ? null : await response.text());
}

/**
 * @param {string} address
 * @param {string} name
 */
function preview(address, name) {
  const text = previews.get(address);
  return text === null ? h("img", { src: address, alt: name }) : h("pre", { tabindex: 0 }, text || "(empty)");
}
