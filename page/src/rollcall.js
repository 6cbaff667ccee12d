// Who has reported: a row for each station of a group, and a roll call of them all.

import { h } from "./dom.js";
import { ago, facts, subject } from "./format.js";
import { button, card, choice, empty, row } from "./parts.js";
import { echoLine, forgetEchoes, ping } from "./ping.js";
import { groups, membersOf, others, who } from "./roster.js";
import { live } from "./state.js";
import { why } from "./transfers.js";

/** @import { Contact, Recipient } from "./types.js" */
/**
 * What has become of one entry of the outbox at one station. It has `pending` while it is still in the outbox.
 * @typedef {{ id: number, peer: string, name: string, note: string | null, hasIt: boolean, pending?: Recipient }} Copy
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
  const copies = sentCopies().filter(({ peer }) => members.some(({ callsign }) => callsign === peer));
  const shared = [...copies]
    .reverse()
    .find((copy) => copies.some(({ id, peer }) => id === copy.id && peer !== copy.peer));
  /** @type {[string, string][]} */
  const options = [["", "Everyone"], ...groups().map((group) => /** @type {[string, string]} */ ([group, group]))];
  const call = toCall
    ? button("End roll call", () => toCall?.splice(0), { disabled: toCall.length === 0 })
    : button("Roll call", () => callRoll(members), { class: "primary" });
  const rows = members.map((member) => stationRow(member, copies, shared));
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
    for (let next = toCall.shift(); next; next = toCall.shift()) await ping(next, "");
  } finally {
    toCall = null;
  }
}

/**
 * All that has been queued for any station, the oldest first.
 * @returns {Copy[]}
 */
function sentCopies() {
  const past = live.history.flatMap(({ group_id: group, outbox_id: entry, peer, name, note, direction, outcome }) => {
    const id = group ?? entry;
    return id && direction === "sent" ? { id, peer, name, note, hasIt: outcome === "delivered" } : [];
  });
  const queued = live.outbox.flatMap(({ id, name, note, direction, recipients }) =>
    recipients.flatMap((pending) => {
      const hasIt = pending.state === "delivered";
      return direction === "sent" ? { id, peer: pending.callsign, name, note, hasIt, pending } : [];
    }),
  );
  return [...past, ...queued].sort((a, b) => a.id - b.id);
}

/**
 * @param {Contact} member
 * @param {Copy[]} copies
 * @param {Copy | undefined} shared The latest that was for several of the group. It counts for all of them, so that
 *   one which was left out does not look up to date.
 */
function stationRow({ callsign }, copies, shared) {
  const own = copies.filter(({ peer }) => peer === callsign);
  const latest = own.at(-1);
  const isMadeGood = ({ name, id } = { name: "", id: 0 }) =>
    own.some((it) => it.id >= id && it.name === name && it.hasIt);
  const unmet = own.filter((copy) => copy.pending && !isMadeGood(copy));
  // A short note must not hide that the plan before it has yet to arrive.
  const lacking = unmet.at(-1) ?? [latest, shared].find((copy) => copy && !isMadeGood(copy));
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
      h("p", {}, received ? facts(`Last received ${ago(received.received)}`, subject(received)) : "Nothing received"),
      lacking
        ? h("p.why.caution", {}, `Lacks ${subject(lacking)}${more}`)
        : h("p", {}, latest ? `Has ${subject(latest)}` : "Nothing sent lately"),
      lacking?.pending && why(lacking.pending),
      echoLine(callsign),
    ],
  });
}
