// Transfers: what is on the air, what waits, and what has been.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { duration, facts, peerOf, sentence, size, subject, until } from "./format.js";
import { historyCard } from "./history.js";
import { card, empty, Pager, row, rowButton } from "./parts.js";
import { who } from "./roster.js";
import { live } from "./state.js";

/** @import { Entry, Phase, Recipient, Transfer } from "./types.js" */

/**
 * How each phase looks, and its name in the header. The first that any transfer or entry is in speaks for the station.
 * @type {Record<Phase, [tone: string, words: string]>}
 */
const PHASES = {
  transferring: ["good", "Transferring"],
  comparing: ["good", "Comparing"],
  calling: ["good", "Calling"],
  preparing: ["good", "Packing"],
  resting: ["caution", "Resting"],
  busy: ["caution", "Waiting in line"],
  unanswered: ["caution", "No answer"],
  silent: ["caution", "Waiting for data"],
  waiting: ["plain", "Waiting"],
  no_tnc: ["bad", "No TNC"],
  stopped: ["caution", "Stopped"],
  postponed: ["caution", "Will try again"],
  failed: ["bad", ""],
  cancelled: ["plain", ""],
  delivered: ["good", ""],
};

const STATES = {
  waiting: "Waiting",
  sending: "Sending",
  delivered: "Delivered",
  failed: "Failed",
  cancelled: "Cancelled",
};

const outboxPager = new Pager();

/** @returns {[tone: string, words: string]} */
export function condition() {
  const present = new Set([...live.transfers, ...live.outbox].map(({ phase }) => String(phase)));
  return Object.entries(PHASES).find(([phase, [, words]]) => words && present.has(phase))?.[1] ?? ["good", "Listening"];
}

export function unfinished() {
  return live.transfers.length + live.outbox.filter(({ state }) => state !== "sending").length;
}

export function view() {
  // An entry for several stations stays listed while it is on the air, since only it shows who has it.
  const waiting = live.outbox.filter((entry) => entry.state !== "sending" || entry.recipients.length > 1);
  return [
    card("Now", live.transfers.length > 0 ? h("ul", {}, live.transfers.map(activeRow)) : idle()),
    waiting.length > 0 && card("Outbox", outboxPager.list(waiting, outboxRow)),
    historyCard(),
  ];
}

function idle() {
  const text = "Nothing is being sent or received.";
  return live.outbox.length + live.history.length > 0 ? h("p.note", {}, text) : empty("transfers", text);
}

/** @param {Transfer} transfer */
export function activeRow(transfer) {
  const { id, done, phase, seconds_left: left } = transfer;
  const entry = live.outbox.find((entry) => entry.id === transfer.outbox_id);
  const name = entry?.note ? subject(entry) : transfer.name;
  const isMoving = phase === "transferring";
  const amount =
    isMoving || done > 0 ? `${size(done)} of ${size(transfer.size)}` : transfer.size > 0 && size(transfer.size);
  const cancel = () => request("DELETE", url(["transfers", id]));
  return row({
    key: id,
    symbol: transfer.direction,
    tone: PHASES[phase][0],
    name,
    detail: [
      h("p", {}, facts(peerOf(transfer), amount, isMoving && left !== null && `${duration(left)} left`)),
      why(transfer),
    ],
    actions: rowButton("Cancel", cancel, { "aria-label": `Cancel ${name}` }),
    below: bar(transfer),
  });
}

/** @param {{ phase: Phase, detail: string }} of */
export function why({ phase, detail }) {
  return h(`p.why.${PHASES[phase][0]}`, { key: "why" }, sentence(detail));
}

/**
 * What has been confirmed is solid, and what is on its way is pale.
 * @param {Transfer} transfer
 */
function bar({ name, size: total, done, in_flight: inFlight }) {
  const share = (/** @type {number} */ bytes) => Math.round((1000 * Math.min(bytes, total)) / Math.max(total, 1)) / 10;
  return h(
    "svg.bar",
    { role: "progressbar", "aria-label": name, "aria-valuenow": share(done) },
    h("rect.flying", { height: "100%", width: `${share(done + inFlight)}%` }),
    h("rect.done", { height: "100%", width: `${share(done)}%` }),
  );
}

/** @param {Entry} entry */
export function outboxRow(entry) {
  const { id, state } = entry;
  const name = subject(entry);
  /** @type {(label: string, method: string, ...verb: string[]) => import("./dom.js").Child} */
  const action = (label, method, ...verb) =>
    rowButton(label, () => request(method, url(["outbox", id, ...verb])), { "aria-label": `${label} ${name}` });
  const isGroup = entry.recipients.length > 1;
  const isTried = state === "waiting" || state === "sending";
  const isHeld = entry.recipients.some((recipient) => ["failed", "cancelled"].includes(recipient.state));
  const priority = entry.priority !== "ordinary" && (entry.priority === "urgent" ? "Urgent" : "Bulk");
  const head = facts(priority, destination(entry), entry.direction === "sent" && size(entry.size));
  return row({
    key: id,
    symbol: isTried ? "clock" : state === "failed" ? "warning" : "cross",
    tone: state === "failed" ? "bad" : "plain",
    name,
    detail: isGroup ? head : [facts(head, summary(entry, entry.files)), entry.phase !== "cancelled" && why(entry)],
    actions: [
      isHeld ? action("Retry", "POST", "retry") : entry.next_try && action("Try now", "POST", "retry"),
      isTried ? action("Cancel", "POST", "cancel") : action("Remove", "DELETE"),
    ],
    below: isGroup && roll(entry),
  });
}

/** @param {Entry} entry */
function destination({ to, direction, recipients, is_broadcast: isBroadcast }) {
  if (isBroadcast) return "Broadcast";
  if (recipients.length === 1) return peerOf({ direction, peer: to });
  const holders = recipients.filter(({ state }) => state === "delivered").length;
  return `${holders} of ${recipients.length} stations ${holders === 1 ? "has" : "have"} it`;
}

/**
 * A line for each station of an entry.
 * @param {Entry} entry
 */
function roll({ name, files, recipients }) {
  const line = (/** @type {Recipient} */ recipient) =>
    h(
      `li.detail${recipient.state === "delivered" ? ".answer" : ""}`,
      { key: recipient.callsign },
      facts(who(recipient.callsign), summary(recipient, files)),
      !["delivered", "cancelled"].includes(recipient.phase) && why(recipient),
    );
  return h("ul", { "aria-label": `Stations for ${name}` }, recipients.map(line));
}

/**
 * @param {Entry | Recipient} of
 * @param {number} files
 */
function summary({ state, phase, delivered_files: delivered, next_try: nextTry }, files) {
  const wait = phase === "postponed" && nextTry && `Next try in ${duration(until(nextTry))}`;
  const isPartial = delivered > 0 && state !== "delivered";
  return facts(isPartial && `${delivered} of ${files} delivered`, wait || STATES[state]);
}
