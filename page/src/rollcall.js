// Who has reported: a row for each station of a group, and a roll call of them all.

import { h } from "./dom.js";
import { ago, facts, subject } from "./format.js";
import { button, card, choice, empty, row } from "./parts.js";
import { echoLine, forgetEchoes, ping } from "./ping.js";
import { groups, membersOf, others, who } from "./roster.js";
import { isCarried, relaysOf, throughWords } from "./route.js";
import { why } from "./standing.js";
import { live } from "./state.js";

/** @import { Contact, Recipient } from "./types.js" */
/**
 * What has become of one entry of the outbox at one station. It has `pending` while it is still in the outbox.
 * @typedef {{ id: number, peer: string, name: string, note: string | null, files: number, hasIt: boolean,
 *   isLeft: boolean, pending?: Recipient }} Copy
 */

/** Empty for the whole roster. */
const choices = { group: "" };
/**
 * The stations that the roll call has yet to ping.
 * @type {string[] | null}
 */
let toCall = null;

export function view() {
  if (!groups().includes(choices.group)) choices.group = "";
  const members = choices.group ? membersOf(choices.group) : others();
  if (members.length === 0) {
    const link = h("a.button", { href: "#net/roster" }, "Make a roster");
    return card("Who has reported", empty("net", "The stations of your roster will appear here."), link);
  }
  const copies = sentCopies();
  /** @type {[string, string][]} */
  const options = [["", "Everyone"], ...groups().map((group) => /** @type {[string, string]} */ ([group, group]))];
  const call = toCall
    ? button("End roll call", () => toCall?.splice(0), { disabled: toCall.length === 0 })
    : button("Roll call", () => callRoll(members), { class: "primary" });
  const rows = members.map((member) => stationRow(member, copies));
  return card(
    "Who has reported",
    options.length > 1 && choice("Group", choices, "group", options),
    h("div.toolbar", {}, h("p.note", {}, "A roll call pings each station in turn."), call),
    h("ul", {}, rows),
  );
}

/** @param {Contact[]} members */
async function callRoll(members) {
  toCall = members.map(({ callsign }) => callsign);
  forgetEchoes(toCall);
  try {
    for (let next = toCall.shift(); next; next = toCall.shift()) await ping(next);
  } finally {
    toCall = null;
  }
}

/**
 * All of our own that has been queued for any station, the oldest first.
 * @returns {Copy[]}
 */
function sentCopies() {
  // The record of a receipt that has gone back has no route, and is known by the entry that it shares with its message.
  const carried = new Set([
    ...live.history.filter((record) => isCarried(relaysOf(record))).map((record) => record.outbox_id),
    ...live.outbox.filter((entry) => entry.carried_for).map(({ id }) => id),
  ]);
  const past = live.history.flatMap((record) => {
    const { peer, name, note, direction, outcome } = record;
    const id = record.group_id ?? record.outbox_id;
    const copy = {
      peer,
      name,
      note,
      files: record.files.length,
      hasIt: outcome === "delivered",
      isLeft: outcome === "left",
    };
    return id && direction === "sent" ? { id, ...copy } : [];
  });
  const queued = live.outbox.flatMap(({ id, name, note, files, direction, recipients }) =>
    recipients.flatMap((pending) => {
      const copy = {
        peer: pending.callsign,
        name,
        note,
        files,
        hasIt: pending.state === "delivered",
        isLeft: pending.state === "left",
      };
      return direction === "sent" ? { id, ...copy, pending } : [];
    }),
  );
  return [...past, ...queued].filter(({ id }) => !carried.has(id)).sort((a, b) => a.id - b.id);
}

/**
 * @param {Contact} member
 * @param {Copy[]} copies
 */
function stationRow({ callsign }, copies) {
  const own = copies.filter(({ peer }) => peer === callsign);
  const latest = own.at(-1);
  // Only a single file is known by its name: any two together are just "2 files".
  const isMadeGood = (/** @type {Copy} */ { id, name }) =>
    own.some((it) => it.hasIt && (it.id === id || (it.id > id && it.name === name && it.files === 1)));
  // A short note must not hide that the plan before it has yet to arrive.
  const unmet = own.filter((copy) => (copy.pending || copy === latest) && !isMadeGood(copy));
  const lacking = unmet.at(-1);
  const heard = live.heard.find((station) => station.callsign === callsign);
  const received = live.inbox.filter(({ from }) => from === callsign).at(-1);
  const more = unmet.length > 1 ? `, and ${unmet.length - 1} more` : "";
  return row({
    key: callsign,
    symbol: lacking ? "warning" : received ? "check" : "clock",
    tone: lacking ? "caution" : received ? "good" : "plain",
    name: who(callsign),
    detail: [
      h("p", {}, heard ? `Last heard ${ago(heard.last_heard)}` : "Never heard"),
      h(
        "p",
        {},
        received
          ? facts(`Last received ${ago(received.received)}${throughWords(received.through)}`, subject(received))
          : "Nothing received",
      ),
      lacking
        ? h("p.why.caution", {}, `${lacking.isLeft ? "No receipt for" : "Lacks"} ${subject(lacking)}${more}`)
        : h("p", {}, latest ? `Has ${subject(latest)}` : "Nothing sent lately"),
      lacking?.pending && why(lacking.pending),
      echoLine(callsign),
    ],
  });
}
