// Transfers: what is on the air, what waits, and what has been.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { ago, duration, facts, sentence, size, until } from "./format.js";
import { button, card, empty, Pager, row } from "./parts.js";
import { live } from "./state.js";

/** @import { Entry, PastTransfer, Transfer } from "./api.js" */

const outboxPager = new Pager();
const historyPager = new Pager();

export function view() {
  const waiting = live.outbox.filter((entry) => entry.state !== "sending");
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
  const delivered = entry.delivered_files > 0 && `${entry.delivered_files} of ${entry.files} delivered`;
  return row({
    key: id,
    symbol: state === "waiting" ? "clock" : state === "failed" ? "warning" : "cross",
    tone: state === "failed" ? "bad" : "plain",
    name,
    detail: [facts(`To ${entry.to}`, size(entry.size), delivered, standing(entry)), reason(entry.error)],
    actions:
      state === "waiting"
        ? [entry.next_try && action("Try now", "POST", "retry"), action("Cancel", "POST", "cancel")]
        : [action("Retry", "POST", "retry"), action("Remove", "DELETE")],
  });
}

/** @param {Entry} entry */
function standing({ state, next_try: nextTry }) {
  if (state !== "waiting") return state === "failed" ? "Failed" : "Cancelled";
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
    failed: ["warning", "bad", "Failed"],
    cancelled: ["cross", "plain", "Cancelled"],
  };
  const [symbol, tone, outcome] = looks[past.outcome];
  const detail = [facts(peerOf(past), outcome, ago(past.ended)), reason(past.error)];
  return row({ key: past.id, symbol, tone, name: past.name, detail });
}
