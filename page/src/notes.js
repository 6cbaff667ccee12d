// Notes: a box for a few words, and the exchange with each station in order.

import { alertChoice } from "./alerts.js";
import { newKey, Refusal, request, url } from "./api.js";
import { h } from "./dom.js";
import { dateAndTime, facts } from "./format.js";
import { button, card, empty, field, form, icon, Pager, priorityChoice, reason, stationPicker } from "./parts.js";
import { addresseesOf, nameFor, pathTo, who } from "./roster.js";
import { isCarried, leftWith, relaysIn, relaysOf } from "./route.js";
import { why } from "./standing.js";
import { live } from "./state.js";

/** @import { Child } from "./dom.js" */
/** @import { InboxFile, Outcome, Priority } from "./types.js" */
/**
 * One note between this station and `peer`. A received one has its `file`, and `through` is in the order in which
 * the note travels.
 * @typedef {{ id: number, peer: string, text: string, time: string, priority: Priority, through: string[],
 *   standing?: string, isDone?: boolean, trouble?: Child, file?: InboxFile }} Note
 */

/** So many notes of an exchange are shown, besides any that are unread, until more are asked for. */
const LATEST = 4;
/** @type {Record<Outcome, string>} */
const OUTCOMES = {
  delivered: "Delivered",
  sent: "Broadcast",
  left: "No receipt",
  failed: "Not delivered",
  cancelled: "Cancelled",
};

const draft = { callsign: "", via: "", through: "", text: "", priority: /** @type {Priority} */ ("ordinary") };
/**
 * The latest request, unless its outcome is known. Repeating it under its key is harmless.
 * @type {{ key: string, address: string, text: string } | null}
 */
let doubtful = null;
let isQueueing = false;
const pager = new Pager();
/** @type {Set<string>} */
const unfolded = new Set();

export function unread() {
  return live.inbox.filter((file) => file.note && !file.is_read).length;
}

/** @param {InboxFile[]} files */
export async function markRead(files) {
  for (const { id, is_read: isRead } of files) if (!isRead) await request("POST", url(["inbox", id, "read"]));
}

/**
 * Opens the box for an answer.
 * @param {string} callsign
 * @param {string[]} relays Those on the way to that station.
 * @param {InboxFile[]} answered
 */
export function reply(callsign, relays, answered) {
  const through = relays.map(nameFor).join(", ");
  Object.assign(draft, { callsign: nameFor(callsign), via: pathTo(relays[0] ?? callsign), through });
  location.hash = "notes";
  // The box is there only after the next drawing.
  setTimeout(() => requestAnimationFrame(() => document.querySelector("textarea")?.focus()));
  return markRead(answered);
}

async function send() {
  const { via, priority, text } = draft;
  const address = url(["notes"], { to: addresseesOf(draft).join(","), via, through: relaysIn(draft), priority });
  const isRepeat = doubtful?.address === address && doubtful.text === text;
  const key = (isRepeat && doubtful?.key) || newKey();
  doubtful = { key, address, text };
  isQueueing = true;
  try {
    await request("POST", address, { body: text, headers: { "idempotency-key": key } });
    doubtful = null;
    if (draft.text === text)
      Object.assign(draft, { callsign: "", via: "", through: "", text: "", priority: "ordinary" });
  } catch (error) {
    if (error instanceof Refusal && !isRepeat) doubtful = null;
    throw error;
  } finally {
    isQueueing = false;
  }
}

export function view() {
  const all = exchanges();
  const doubt = "the station's answer was lost, so it may be queued already. Press Send again: it will not go twice";
  // Until it is used, the box is small, so that a phone shows the notes.
  const isInUse = all.length === 0 || draft.text !== "" || draft.callsign !== "";
  const box = form(
    () => isQueueing || send(),
    field("Note", draft, "text", { rows: 2, required: true, autocapitalize: "sentences", spellcheck: "true" }),
    isInUse && [
      stationPicker("To", draft, () => true, { takesSeveral: true, relays: draft }),
      h("div.toolbar", {}, priorityChoice(draft), h("button.primary", {}, icon("send"), "Send")),
    ],
    doubtful && !isQueueing && reason(doubt),
  );
  const list = all.length > 0 ? pager.list(all, exchange) : empty("notes", "Notes will appear here, by station.");
  return [card("Write a note", box), card("Notes", alertChoice(), list)];
}

/** The notes of each station, the oldest first. The station with the latest comes first. */
function exchanges() {
  /** @type {Map<string, Note[]>} */
  const byPeer = new Map();
  for (const note of [...received(), ...sent()].sort((a, b) => b.id - a.id)) {
    byPeer.set(note.peer, [note, ...(byPeer.get(note.peer) ?? [])]);
  }
  return [...byPeer];
}

/** @returns {Note[]} */
function received() {
  return live.inbox.flatMap((file) => {
    const { id, from: peer, note: text, received: time, priority, through } = file;
    return text ? { id, peer, text, time, priority, through, file } : [];
  });
}

/** What the outbox says of a note outdates the history, where a later record outdates an earlier. */
function sent() {
  /** @type {Map<string, Note>} */
  const notes = new Map();
  for (const past of live.history) {
    const { direction, peer, note: text, ended: time, priority, outcome, error } = past;
    const id = past.group_id ?? past.outbox_id ?? past.id;
    const through = relaysOf(past);
    const standing = facts(outcome === "left" && leftWith(through), OUTCOMES[outcome]);
    const isDone = outcome === "delivered" || outcome === "sent";
    const note = { id, peer, time, priority, through, standing, isDone, trouble: reason(error) };
    if (text && direction === "sent" && !isCarried(through)) notes.set(`${id} ${peer}`, { ...note, text });
  }
  for (const { id, note: text, queued: time, priority, recipients } of live.outbox.filter((it) => !it.carried_for)) {
    for (const to of recipients) {
      const note = {
        id,
        peer: to.callsign,
        time,
        priority,
        through: to.through,
        standing: "Not delivered",
        trouble: why(to),
      };
      if (to.state === "waiting" || to.state === "sending") note.standing = "Not delivered yet";
      // It may have arrived by now, and only the receipt will tell.
      if (to.state === "left") note.standing = "";
      if (text && to.state !== "delivered") notes.set(`${id} ${to.callsign}`, { ...note, text });
    }
  }
  return [...notes.values()];
}

/** @param {[peer: string, notes: Note[]]} exchange */
function exchange([peer, notes]) {
  const fresh = notes.flatMap(({ file }) => (file && !file.is_read ? file : []));
  const isShown = (/** @type {Note} */ { file }, /** @type {number} */ place) =>
    unfolded.has(peer) || place >= notes.length - LATEST || file?.is_read === false;
  const shown = notes.filter(isShown);
  const earlier = notes.length - shown.length;
  const name = who(peer);
  // An answer goes back the way that the station's latest note has come, or else the way that ours has gone.
  const theirs = notes.filter(({ file }) => file).at(-1);
  const relays = theirs ? [...theirs.through].reverse() : (notes.at(-1)?.through ?? []);
  const actions = [
    fresh.length > 0 && button("Mark as read", () => markRead(fresh), { "aria-label": `Mark ${name} as read` }),
    button("Reply", () => reply(peer, relays, fresh), { "aria-label": `Reply to ${name}` }),
  ];
  return h(
    "li.exchange",
    { key: peer, "aria-label": name },
    h("div.toolbar", {}, h("h3", {}, name), h("div.actions", {}, actions)),
    earlier > 0 && button(`Show earlier (${earlier})`, () => unfolded.add(peer), { key: "earlier", class: "wide" }),
    shown.map(bubble),
  );
}

/** @param {Note} note */
function bubble({ id, text, time, priority, through, standing, isDone, trouble, file }) {
  const isUrgent = priority === "urgent";
  return h(
    `div.bubble.${file ? "theirs" : "ours"}.${isUrgent ? "bad" : isDone ? "good" : "plain"}`,
    { key: `${id} ${Boolean(file)}` },
    h("p.text", { dir: "auto" }, text),
    h(
      "div.detail",
      {},
      facts(isUrgent && "Urgent", dateAndTime(time), through.length > 0 && `Through ${through.join(", ")}`, standing),
      file?.is_read === false && h("span.tag", {}, "New"),
      trouble,
    ),
  );
}
