// Transfers: what is on the air, what waits, and what has been.

import { request, url } from "./api.js";
import { carriedCard } from "./carried.js";
import { h } from "./dom.js";
import { duration, facts, peerOf, size, subject } from "./format.js";
import { historyCard } from "./history.js";
import { card, empty, Pager, row, rowButton } from "./parts.js";
import { who } from "./roster.js";
import { throughWords } from "./route.js";
import { entryButton, PHASES, priorityOf, summary, why } from "./standing.js";
import { live } from "./state.js";

/** @import { Entry, Recipient, Transfer } from "./types.js" */

const LEFT_ADVICE =
  "What a relay has cannot be called back. Retry offers it again, and Remove only stops the wait for its receipt.";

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
  const own = live.outbox.filter((entry) => !entry.carried_for);
  // An entry for several stations stays listed while it is on the air, since only it shows who has it.
  const waiting = own.filter((entry) => entry.state !== "sending" || entry.recipients.length > 1);
  const advice = waiting.some(({ state }) => state === "left") && h("p.note", {}, LEFT_ADVICE);
  return [
    card("Now", live.transfers.length > 0 ? h("ul", {}, live.transfers.map(activeRow)) : idle()),
    carriedCard(),
    waiting.length > 0 && card("Outbox", outboxPager.list(waiting, outboxRow), advice),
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
  const name = entry?.receipt ? `The receipt for ${subject(entry)}` : entry?.note ? subject(entry) : transfer.name;
  // Ending the try of what is carried for another station only holds it.
  const label = entry?.carried_for ? "Hold" : "Cancel";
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
    actions: rowButton(label, cancel, { "aria-label": `${label} ${name}` }),
    below: bar(transfer),
  });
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
  const action = entryButton.bind(null, entry, name);
  const isGroup = entry.recipients.length > 1;
  const isTried = state === "waiting" || state === "sending";
  const isResting =
    state === "left" || entry.recipients.some((recipient) => ["failed", "cancelled"].includes(recipient.state));
  const head = facts(priorityOf(entry), destination(entry), entry.direction === "sent" && size(entry.size));
  return row({
    key: id,
    symbol: isTried ? "clock" : state === "left" ? "relay" : state === "failed" ? "warning" : "cross",
    tone: state === "failed" ? "bad" : "plain",
    name,
    detail: isGroup ? head : [facts(head, summary(entry, entry.files)), entry.phase !== "cancelled" && why(entry)],
    actions: [
      isResting ? action("Retry", "retry") : entry.next_try && action("Try now", "retry"),
      isTried ? action("Cancel", "cancel") : action("Remove", "remove"),
    ],
    below: isGroup && roll(entry),
  });
}

/** @param {Entry} entry */
function destination({ to, direction, recipients, is_broadcast: isBroadcast }) {
  if (isBroadcast) return "Broadcast";
  if (recipients.length === 1) return peerOf({ direction, peer: to }) + throughWords(recipients[0]?.through ?? []);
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
      facts(who(recipient.callsign) + throughWords(recipient.through), summary(recipient, files)),
      !["delivered", "cancelled"].includes(recipient.phase) && why(recipient),
    );
  return h("ul", { "aria-label": `Stations for ${name}` }, recipients.map(line));
}
