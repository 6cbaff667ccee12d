// Transfers: what is on the air, what waits, and what has been.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { ago, duration, facts, sentence, size, until } from "./format.js";
import { button, card, empty, Pager, row } from "./parts.js";
import { live } from "./state.js";

/** @import { Entry, PastTransfer, Recipient, Standing, Transfer } from "./api.js" */

const STATES = { sending: "Sending", delivered: "Delivered", failed: "Failed", cancelled: "Cancelled" };

const outboxPager = new Pager();
const historyPager = new Pager();

export function view() {
  // An entry for several stations stays listed while it is on the air, since only it shows who has it.
  const waiting = live.outbox.filter((entry) => entry.state !== "sending" || entry.recipients.length > 1);
  const past = [...live.history].reverse();
  return [
    card("Now", live.transfers.length > 0 ? h("ul", {}, live.transfers.map(activeRow)) : idle()),
    waiting.length > 0 && card("Outbox", outboxPager.list(waiting, outboxRow)),
    past.length > 0 && card("History", historyPager.list(past, historyRow)),
  ];
}

function idle() {
  const text = "Nothing is being sent or received.";
  return live.outbox.length + live.history.length > 0 ? h("p.note", {}, text) : empty("transfers", text);
}

/** @param {Transfer | PastTransfer} transfer */
function peerOf({ direction, peer }) {
  return `${direction === "sent" ? "To" : "From"} ${peer}`;
}

/** @param {Transfer} transfer */
export function activeRow(transfer) {
  const { id, name, done, seconds_left: left } = transfer;
  const hasStarted = transfer.size > 0 && done + transfer.in_flight > 0;
  const progress = hasStarted ? `${size(done)} of ${size(transfer.size)}` : "Starting";
  return row({
    key: id,
    symbol: transfer.direction,
    tone: "good",
    name,
    detail: facts(peerOf(transfer), progress, left !== null && `${duration(left)} left`),
    actions: button("Cancel", () => request("DELETE", url(["transfers", id])), { "aria-label": `Cancel ${name}` }),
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
function outboxRow(entry) {
  const { id, name, state } = entry;
  /** @type {(label: string, method: string, ...verb: string[]) => import("./dom.js").Child} */
  const action = (label, method, ...verb) =>
    button(label, () => request(method, url(["outbox", id, ...verb])), { "aria-label": `${label} ${name}` });
  const isGroup = entry.recipients.length > 1;
  const isTried = state === "waiting" || state === "sending";
  const isHeld = entry.recipients.some((recipient) => ["failed", "cancelled"].includes(recipient.state));
  const priority = entry.priority !== "ordinary" && (entry.priority === "urgent" ? "Urgent" : "Bulk");
  const head = facts(priority, destination(entry), size(entry.size));
  return row({
    key: id,
    symbol: isTried ? "clock" : state === "failed" ? "warning" : "cross",
    tone: state === "failed" ? "bad" : "plain",
    name,
    detail: isGroup ? head : [facts(head, summary(entry, entry.files)), reason(entry.error)],
    actions: [
      isHeld ? action("Retry", "POST", "retry") : entry.next_try && action("Try now", "POST", "retry"),
      isTried ? action("Cancel", "POST", "cancel") : action("Remove", "DELETE"),
    ],
    below: isGroup && roll(entry),
  });
}

/** @param {Entry} entry */
function destination({ to, recipients, is_broadcast: isBroadcast }) {
  if (isBroadcast) return "Broadcast";
  if (recipients.length === 1) return `To ${to}`;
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
      facts(recipient.callsign, summary(recipient, files)),
      reason(recipient.error),
    );
  return h("ul", { "aria-label": `Stations for ${name}` }, recipients.map(line));
}

/**
 * @param {Standing} of
 * @param {number} files
 */
function summary(of, files) {
  const isPartial = of.delivered_files > 0 && of.state !== "delivered";
  return facts(isPartial && `${of.delivered_files} of ${files} delivered`, standing(of));
}

/** @param {Standing} of */
function standing({ state, next_try: nextTry }) {
  if (state !== "waiting") return STATES[state];
  if (live.station?.is_stopped) return "Waiting for you to resume";
  if (!live.station?.is_connected) return "Waiting for the TNC";
  return nextTry && until(nextTry) > 0 ? `Next try in ${duration(until(nextTry))}` : "Waiting its turn";
}

/** @param {string | null} error */
function reason(error) {
  return error && h("p.reason", {}, sentence(error));
}

/** @param {PastTransfer} past */
function historyRow(past) {
  const bytes = past.files.reduce((sum, file) => sum + file.size, 0);
  const wasHeld = past.files.length > 0 && past.files.every((file) => file.was_held);
  const delivered = wasHeld
    ? "Already there"
    : `${size(bytes)}${past.more_files ? "+" : ""} in ${duration(past.seconds)}`;
  /** @type {Record<PastTransfer["outcome"], [import("./parts.js").Icon, string, string]>} */
  const looks = {
    delivered: [past.direction, "good", delivered],
    sent: ["channel", "plain", "Sent as a broadcast, with no receipts"],
    failed: ["warning", "bad", "Failed"],
    cancelled: ["cross", "plain", "Cancelled"],
  };
  const [symbol, tone, outcome] = looks[past.outcome];
  const detail = [facts(peerOf(past), outcome, ago(past.ended)), reason(past.error)];
  return row({ key: past.id, symbol, tone, name: past.name, detail });
}
