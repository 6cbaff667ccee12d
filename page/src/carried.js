// What this station carries for others as a relay. Its operator answers for it, and so can read, hold and delete it.

import { json, url } from "./api.js";
import { h } from "./dom.js";
import { count, facts, sentence, size, subject, wayOf } from "./format.js";
import { banner, button, card, Pager, row } from "./parts.js";
import { who } from "./roster.js";
import { entryButton, priorityOf, summary, why } from "./standing.js";
import { live } from "./state.js";

/** @import { Entry } from "./types.js" */
/** @typedef {{ name: string, size: number }} Enclosure */

const pager = new Pager();
/**
 * The lists of files that are open, by their entries' IDs.
 * @type {Map<number, { files: Enclosure[], pager: Pager }>}
 */
const opened = new Map();

export function approvalBanner() {
  const held = live.outbox.filter(({ state, receipt }) => state === "held" && receipt === null).length;
  const text = `This relay holds ${count(held, "message")} until you approve ${held === 1 ? "it" : "them"}.`;
  return held > 0 && banner("caution", text, h("a.button", { href: "#transfers" }, "Review"));
}

/** What waits for the operator comes first. */
export function carriedCard() {
  const entries = live.outbox.filter((entry) => entry.carried_for);
  entries.sort((a, b) => Number(b.state === "held") - Number(a.state === "held"));
  const advice = "Your station transmits these under its own callsign. If you delete one, its originator is told.";
  return (
    entries.length > 0 &&
    card(
      "Carried for others",
      h("p.note", {}, advice),
      pager.list(entries, (entry) => (entry.receipt === null ? messageRow(entry) : receiptRow(entry, entry.receipt))),
    )
  );
}

/** @param {Entry} entry */
function messageRow(entry) {
  const { id, note, state } = entry;
  const look = { "aria-expanded": String(opened.has(id)), "aria-label": `Files of ${entry.name}` };
  return row({
    key: id,
    symbol: "relay",
    tone: state === "held" ? "caution" : "plain",
    // The operator must be able to read all that is to be transmitted.
    name: note ? h("span.text", {}, `“${note}”`) : entry.name,
    detail: [facts(priorityOf(entry), ends(entry), !note && size(entry.size), summary(entry, entry.files)), why(entry)],
    actions: [
      !note && button("Files", () => toggle(id), look),
      controls(entry, subject(entry)),
      entryButton(entry, subject(entry), "Delete", "remove"),
    ],
    below: fileList(entry),
  });
}

/**
 * The files have gone, and only the news of them is still to go back.
 * @param {Entry} entry
 * @param {string} receipt
 */
function receiptRow(entry, receipt) {
  const name = `the receipt for ${subject(entry)}`;
  return row({
    key: `receipt ${entry.id}`,
    symbol: "relay",
    name: `The receipt for ${subject(entry)}`,
    detail: [
      facts(`Back to ${who(entry.carried_for ?? "")}`, summary(entry, 0)),
      h(
        "p",
        {},
        `The message for ${who(entry.to)} is no longer here. The receipt says: `,
        h("bdi", {}, sentence(receipt)),
      ),
      why(entry),
    ],
    actions: [controls(entry, name), entryButton(entry, name, "Drop", "remove")],
  });
}

/** @param {Entry} entry */
function ends({ carried_for: origin, to, recipients }) {
  return wayOf([origin ?? "", ...(recipients[0]?.through ?? []), to]);
}

/**
 * What the next relay has already can no longer be held.
 * @param {Entry} entry
 * @param {string} name
 */
function controls(entry, name) {
  if (entry.state === "held") return entryButton(entry, name, "Approve", "retry");
  if (entry.state === "left") return entryButton(entry, name, "Retry", "retry");
  return [entry.next_try && entryButton(entry, name, "Try now", "retry"), entryButton(entry, name, "Hold", "cancel")];
}

/** @param {number} id */
async function toggle(id) {
  if (!opened.delete(id))
    opened.set(id, { files: await json("GET", url(["outbox", id, "files"])), pager: new Pager() });
}

/** @param {Entry} entry */
function fileList({ id }) {
  const list = opened.get(id);
  if (!list) return null;
  const fileRow = (/** @type {[number, Enclosure]} */ [place, { name, size: bytes }]) => {
    const link = { href: url(["outbox", id, "files", place]), download: true, "aria-label": `Download ${name}` };
    return row({ key: place, symbol: "file", name, detail: size(bytes), actions: h("a.button", link, "Download") });
  };
  return h("div.inside", {}, list.pager.list([...list.files.entries()], fileRow));
}
