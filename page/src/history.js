// The history: how each transfer has ended, and what has become of its files.

import { h } from "./dom.js";
import { ago, count, duration, facts, lastPart, peerOf, sentence, size, subject } from "./format.js";
import { card, Pager, reason, row } from "./parts.js";
import { leftWith, relaysOf } from "./route.js";
import { live } from "./state.js";

/** @import { Outcome, PastFile, PastTransfer } from "./types.js" */
/** @typedef {[symbol: import("./parts.js").Icon | null, tone: string, words: string]} Look */

/** So many remarks on the files of one record are shown, until more are asked for. */
const FIRST_REMARKS = 3;
/** @type {Record<Outcome, Look>} */
const LOOKS = {
  delivered: [null, "good", "Delivered"],
  sent: ["channel", "plain", "Sent as a broadcast, with no receipts"],
  left: ["relay", "plain", "Left with a relay"],
  failed: ["warning", "bad", "Failed"],
  cancelled: ["cross", "plain", "Cancelled"],
};

const pager = new Pager();
/** @type {Map<number, Pager>} */
const remarkPagers = new Map();

export function historyCard() {
  const log = h("p.note", {}, "The ", h("a", { href: "#net/log" }, "log"), " keeps all of it for good.");
  return live.history.length > 0 && card("History", pager.list([...live.history].reverse(), historyRow), log);
}

/** @param {PastTransfer} past */
function historyRow(past) {
  const [symbol, tone, words] = lookOf(past);
  const remarks = past.files.flatMap((file) => remarkOn(file, past) || []);
  const remarkPager = remarkPagers.get(past.id) ?? new Pager(FIRST_REMARKS);
  if (remarks.length > FIRST_REMARKS) remarkPagers.set(past.id, remarkPager);
  return row({
    key: past.id,
    symbol: symbol ?? past.direction,
    tone,
    name: subject(past),
    detail: [
      facts(peerOf(past), words, ago(past.ended)),
      h("p", {}, amounts(past)),
      reason(past.error),
      remarkPager.list(remarks, (remark) => h("li", {}, remark)),
      remarks.length > 0 && past.more_files > 0 && h("p", {}, `${count(past.more_files, "more file")} not listed.`),
    ],
  });
}

/**
 * @param {PastTransfer} past
 * @returns {Look}
 */
function lookOf(past) {
  const [symbol, tone, words] = LOOKS[past.outcome];
  const isSent = past.direction === "sent";
  if (past.outcome === "left") return [symbol, tone, isSent ? leftWith(relaysOf(past)) : "Taken to pass on"];
  return [symbol, tone, past.outcome === "delivered" && !isSent ? "Received" : words];
}

/** @param {PastTransfer} past */
function amounts(past) {
  const files = past.files.length + past.more_files;
  const arrived = files - past.failed_files;
  const there = past.direction === "sent" ? "there" : "here";
  if (arrived === 0 || past.note) return "";
  if (past.held_files === files) return facts(size(past.size), `Already ${there}`);
  return facts(
    ["delivered", "sent", "left"].includes(past.outcome)
      ? size(past.size)
      : `${count(arrived, "file")} arrived, with ${size(past.size)}`,
    past.held_files > 0 && `${count(past.held_files, "file")} already ${there}`,
    past.held_files === 0 && past.reused > 0 && `Resumed after ${size(past.reused)}`,
    past.on_air
      ? `${size(past.on_air)} on the air in ${duration(past.seconds)}`
      : past.seconds > 0 && `Took ${duration(past.seconds)}`,
  );
}

/**
 * @param {PastFile} file
 * @param {PastTransfer} past
 */
function remarkOn(file, past) {
  const which = past.files.length > 1 ? `${file.name}: ` : "";
  const savedAs = file.saved_as && (past.direction === "sent" ? file.saved_as : lastPart(file.saved_as));
  const remarks = [
    past.failed_files > 1 && file.error,
    file.is_renamed && `saved as ${savedAs ?? "another name, which the other station has not told"}`,
    file.older_version && `the older version is kept as ${lastPart(file.older_version)}`,
    file.replaced_by && `since replaced by a file from ${file.replaced_by}`,
  ].filter(Boolean);
  return remarks.length > 0 && (which ? `${which}${remarks.join("; ")}.` : sentence(remarks.join("; ")));
}
