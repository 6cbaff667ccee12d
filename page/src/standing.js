// How a transfer or an entry of the outbox stands, in the words and colours that all the views share.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { duration, facts, sentence, until } from "./format.js";
import { rowButton } from "./parts.js";

/** @import { Entry, Phase, Recipient, State } from "./types.js" */

/**
 * How each phase looks, and its name in the header. The first that any transfer or entry is in speaks for the station.
 * @type {Record<Phase, [tone: string, words: string]>}
 */
export const PHASES = {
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
  held: ["caution", ""],
  left: ["caution", ""],
  failed: ["bad", ""],
  cancelled: ["plain", ""],
  delivered: ["good", ""],
};

/**
 * Where there is no word, the detail says it all.
 * @type {Record<State, string>}
 */
const STATES = {
  waiting: "Waiting",
  sending: "Sending",
  held: "",
  left: "",
  delivered: "Delivered",
  failed: "Failed",
  cancelled: "Cancelled",
};

/** @param {{ phase: Phase, detail: string }} of */
export function why({ phase, detail }) {
  return h(`p.why.${PHASES[phase][0]}`, { key: "why" }, sentence(detail));
}

/**
 * @param {Entry | Recipient} of
 * @param {number} files None for an entry that has only a receipt left to send.
 */
export function summary({ state, phase, delivered_files: delivered, next_try: nextTry }, files) {
  const wait = phase === "postponed" && nextTry && `Next try in ${duration(until(nextTry))}`;
  const isPartial = files > 0 && delivered > 0 && state !== "delivered";
  return facts(isPartial && `${delivered} of ${files} delivered`, wait || STATES[state]);
}

/** @param {Entry} entry */
export function priorityOf({ priority }) {
  return priority !== "ordinary" && (priority === "urgent" ? "Urgent" : "Bulk");
}

/**
 * @param {Entry} entry
 * @param {string} name What a screen reader calls the entry.
 * @param {string} label
 * @param {"retry" | "cancel" | "remove"} verb
 */
export function entryButton({ id }, name, label, verb) {
  const action = () =>
    verb === "remove" ? request("DELETE", url(["outbox", id])) : request("POST", url(["outbox", id, verb]));
  return rowButton(label, action, { "aria-label": `${label} ${name}` });
}
