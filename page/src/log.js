// The permanent log: searching it, and printing it as the form ICS 309.

import { json, url } from "./api.js";
import { h } from "./dom.js";
import { count, dateAndTime, facts, sentence, size } from "./format.js";
import { button, card, empty, field, form, reason } from "./parts.js";
import { who } from "./roster.js";
import { isCarried, leftWith, throughWords } from "./route.js";
import { changed, live, messageOf, now } from "./state.js";

/** @import { LogRow, Outcome } from "./types.js" */
/**
 * A row as it is shown. It has `settled`, the time of its outcome, if it was left with a relay before that.
 * @typedef {LogRow & { settled?: string }} Message
 */

const SCREENFUL = 50;
/** The most rows that the station gives in one answer. */
const MAX_LIMIT = 1000;
/** That is some 150 sheets. More must be a mistake in the period, and would stall a phone. */
const MAX_PRINTED = 5000;
/** @type {Record<Outcome, string>} */
const OUTCOMES = { delivered: "", sent: "Broadcast", left: "No receipt", failed: "Failed", cancelled: "Cancelled" };

const filter = { search: "", since: "", until: "" };
const head = { incident: "", net: "", operator: "" };
const shown = { rows: /** @type {LogRow[]} */ ([]), wanted: SCREENFUL, problem: "" };
/** What `shown` is the answer to. */
let asked = "";
let isLoading = false;
/**
 * The form as it was last made for the printer.
 * @type {import("./dom.js").Child}
 */
let sheet = null;

/**
 * The latest `wanted` rows that pass the filter, the oldest first.
 * @param {number} wanted
 */
async function fetchRows(wanted) {
  const [since = "", until = ""] = [filter.since, filter.until].map((time) => time && new Date(time).toISOString());
  const query = { search: filter.search, since, until };
  /** @type {LogRow[]} */
  const rows = [];
  while (rows.length < wanted) {
    const limit = Math.min(wanted - rows.length, MAX_LIMIT);
    const earlier = await json("GET", url(["log"], { ...query, limit, before: rows[0]?.id ?? null }));
    rows.unshift(...earlier);
    if (earlier.length < limit) break;
  }
  return rows;
}

/**
 * The log has one row for leaving a message with a relay, and another for its receipt. This makes one of them, at the
 * time when the message went.
 * @param {LogRow[]} rows The oldest first.
 */
function messagesIn(rows) {
  /** @type {Message[]} */
  const messages = [];
  /** @type {Map<string, Message>} */
  const left = new Map();
  for (const row of rows) {
    const key = `${row.number} ${row.from} ${row.to}`;
    const earlier = left.get(key);
    const message = earlier ?? { ...row };
    if (earlier) Object.assign(earlier, { outcome: row.outcome, error: row.error, settled: row.time });
    else messages.push(message);
    if (row.outcome === "left") left.set(key, message);
    else left.delete(key);
  }
  return messages;
}

/** One search runs at a time, and the drawing after it starts the next if the question has changed. */
async function refresh() {
  const question = JSON.stringify([filter, shown.wanted, live.history.at(-1)?.id]);
  if (isLoading || question === asked) return;
  isLoading = true;
  try {
    Object.assign(shown, { rows: await fetchRows(shown.wanted), problem: "" });
  } catch (error) {
    Object.assign(shown, { rows: [], problem: messageOf(error) });
  }
  asked = question;
  isLoading = false;
  changed();
}

export function view() {
  refresh();
  const { rows, wanted, problem } = shown;
  const more = () => Object.assign(shown, { wanted: wanted * 4 });
  const again = () => {
    asked = "";
  };
  const nothing = Object.values(filter).some(Boolean)
    ? "Nothing in the log matches."
    : "All traffic will be listed here.";
  const time = { type: "datetime-local" };
  const fields = [field("Since", filter, "since", time), field("Until", filter, "until", time)];
  const questions = [
    field("Incident", head, "incident", { autocapitalize: "words" }),
    field("Net or position", head, "net", { autocapitalize: "words", placeholder: who(live.station?.callsign ?? "") }),
    field("Operator", head, "operator", { autocapitalize: "words", placeholder: "Name and callsign" }),
  ];
  const advice = h("p.note", {}, "The form has every row that the search and the times below allow.");
  const printing = form(
    printForm,
    h("div.fields.wide", {}, questions),
    h("div.toolbar", {}, advice, h("button.primary", {}, "Print")),
  );
  return card(
    "Log",
    h("details", {}, h("summary", {}, "Print an ICS 309"), printing),
    field("Search", filter, "search", { type: "search", placeholder: "Station, words or number" }),
    h("div.fields.wide", {}, fields),
    problem
      ? [reason(problem), button("Try again", again)]
      : rows.length > 0
        ? h("ul", { "aria-label": "Traffic" }, messagesIn(rows).reverse().map(logRow))
        : asked && empty("file", nothing),
    rows.length >= wanted && button("Show earlier", more, { class: "wide" }),
  );
}

/** @param {Message} row */
function logRow(row) {
  const { id, number, time, from, to, through, error } = row;
  const ends = `${who(from, row.from_name)} to ${who(to, row.to_name)}${throughWords(through)}`;
  return h(
    "li.row",
    { key: id },
    h(`span.badge.${error ? "bad" : "plain"}`, {}, String(number)),
    h(
      "div.words",
      {},
      h("bdi.name.text", {}, message(row)),
      h("div.detail", {}, facts(dateAndTime(time), ends, marks(row))),
      reason(error),
    ),
  );
}

/** @param {LogRow} row */
function message({ note, name, size: bytes }) {
  return note ?? (bytes > 0 ? `${name}, ${size(bytes)}` : name);
}

/** @param {Message} row */
function marks(row) {
  const carried = isCarried(row.through) && (row.direction === "sent" ? "Carried, outgoing" : "Carried, incoming");
  return facts(row.priority === "urgent" && "Urgent", row.is_repeat && "Repeat", carried, fate(row));
}

/** @param {Message} row */
function fate({ direction, outcome, through, settled }) {
  if (outcome === "left") return direction === "sent" && facts(leftWith(through), OUTCOMES.left);
  return settled ? `${OUTCOMES[outcome] || "Delivery confirmed"} ${dateAndTime(settled)}` : OUTCOMES[outcome];
}

async function printForm() {
  const rows = await fetchRows(MAX_PRINTED + 1);
  if (rows.length > MAX_PRINTED) throw new Error(`that is over ${MAX_PRINTED} rows; choose a shorter time`);
  sheet = ics309(messagesIn(rows));
  changed();
  requestAnimationFrame(() => print());
}

/** What is printed in place of the page. */
export function printedSheet() {
  return sheet;
}

/** @param {Message[]} rows */
function ics309(rows) {
  const ours = who(live.station?.callsign ?? "");
  const [first, last] = [filter.since || rows[0]?.time, filter.until || rows.at(-1)?.time];
  const period = first && last ? `${dateAndTime(first)} to ${dateAndTime(last)}` : "";
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  /** @type {(label: string, colspan: number, text: string) => import("./dom.js").Child} */
  const box = (label, colspan, text) => h("td.box", { colspan }, h("small", {}, label), h("p", {}, text));
  const columns = ["Time", "From", "Msg #", "To", "Msg #", "Message"].map((label) => h("th", {}, label));
  const extent = filter.search.trim() ? `${count(rows.length, "row")}, only those with “${filter.search}”` : "";
  return h(
    "table.sheet",
    {},
    h(
      "colgroup",
      {},
      ["time", "station", "number", "station", "number", "message"].map((kind) => h(`col.${kind}`)),
    ),
    h(
      "thead",
      {},
      h("tr", {}, h("td.title", { colspan: 6 }, "Communications Log (ICS 309)")),
      h("tr", {}, box("1. Incident name", 5, head.incident), box(`2. Operational period (${zone})`, 1, period)),
      h("tr", {}, box("3. Radio net or position", 5, head.net || ours), box("4. Radio operator", 1, head.operator)),
      h("tr", {}, columns),
    ),
    h("tbody", {}, rows.map(sheetRow), extent && h("tr", {}, h("td", { colspan: 6 }, sentence(extent)))),
    h(
      "tfoot",
      {},
      h("tr", {}, box("6. Prepared by", 5, head.operator), box("7. Date and time prepared", 1, dateAndTime(now()))),
    ),
  );
}

/**
 * The other station's number for a message does not go on the air, so its cell is left for the pen.
 * @param {Message} row
 */
function sheetRow(row) {
  const [date = "", time = ""] = dateAndTime(row.time).split(" ");
  const number = (/** @type {string} */ direction) => h("td", {}, row.direction === direction && String(row.number));
  return h(
    "tr",
    { key: row.id },
    h("td", {}, time, h("small", {}, date)),
    h("td", {}, who(row.from, row.from_name)),
    number("sent"),
    h("td", {}, who(row.to, row.to_name)),
    number("received"),
    h(
      "td.text",
      {},
      marks(row) && h("b", {}, `${marks(row)}: `),
      h("bdi", {}, message(row)),
      row.through.length > 0 && h("small", {}, `Through ${row.through.join(", ")}.`),
      row.error && h("small", {}, sentence(row.error)),
    ),
  );
}

window.addEventListener("afterprint", () => {
  sheet = null;
  changed();
});
