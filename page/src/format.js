// Numbers and times, as people say them.

import { who } from "./roster.js";
import { isCarried, relaysOf, throughWords } from "./route.js";
import { live, now } from "./state.js";

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1000) return `${bytes} B`;
  const [value, unit] = bytes < 999_500 ? [bytes / 1e3, "kB"] : [bytes / 1e6, "MB"];
  return `${value.toFixed(value < 99.95 ? 1 : 0)} ${unit}`;
}

/**
 * To two figures or so, since most of these are estimates.
 * @param {number} seconds
 */
export function duration(seconds) {
  const minutes = Math.round(seconds / 60);
  if (seconds < 60) return `${Math.max(1, Math.round(seconds))} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 48 * 60) return `${Math.floor(minutes / 60)} h${minutes % 60 ? ` ${minutes % 60} min` : ""}`;
  return count(Math.round(minutes / (24 * 60)), "day");
}

/**
 * Seconds from now, which are negative for the past.
 * @param {string} time
 */
export function until(time) {
  return (Date.parse(time) - now()) / 1000;
}

/** @param {string} time */
export function ago(time) {
  const seconds = -until(time);
  return seconds < 60 ? "just now" : `${duration(seconds)} ago`;
}

/**
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * The station's messages are clauses, and the page shows sentences.
 * @param {string} clause
 */
export function sentence(clause) {
  return `${clause.charAt(0).toUpperCase()}${clause.slice(1).replace(/\.$/, "")}.`;
}

/**
 * Joins the facts that apply.
 * @param {(string | false | null | undefined)[]} candidates
 */
export function facts(...candidates) {
  return candidates.filter(Boolean).join(" · ");
}

/** @param {{ direction: import("./types.js").Direction, peer: string, route?: string[] }} transfer */
export function peerOf({ direction, peer, route = [] }) {
  const relays = relaysOf({ route });
  return isCarried(relays)
    ? wayOf(route)
    : `${direction === "sent" ? "To" : "From"} ${who(peer)}${throughWords(relays)}`;
}

/**
 * Both ends of a message that this station carries, and its relays.
 * @param {string[]} route
 */
export function wayOf(route) {
  return `From ${who(route[0] ?? "")} to ${who(route.at(-1) ?? "")}${throughWords(relaysOf({ route }))}`;
}

/**
 * Who has originated a file or a note, and through whom it has come.
 * @param {{ from: string, through: string[] }} file
 */
export function originOf({ from, through }) {
  return who(from) + throughWords(through);
}

/** @param {string} path */
export function lastPart(path) {
  return path.split(/[/\\]/).pop() ?? "";
}

/** The channel's speed, and how it is known. */
export function speed() {
  return `${live.station?.bitrate} bit/s, ${live.station?.bitrate_basis}`;
}

/**
 * The local date and time on a 24-hour clock, such as `2027-03-06 14:05`.
 * @param {string | number} time
 */
export function dateAndTime(time) {
  const moment = new Date(time);
  const local = new Date(moment.getTime() - moment.getTimezoneOffset() * 60_000);
  return local.toISOString().slice(0, 16).replace("T", " ");
}

/**
 * What to call some traffic: the start of a note, or the name of the files.
 * @param {{ name: string, note: string | null }} traffic
 */
export function subject({ name, note }) {
  const MAX_LETTERS = 80;
  const letters = [...(note ?? "").trim().replace(/\s+/g, " ")];
  return note ? `“${letters.slice(0, MAX_LETTERS).join("")}${letters.length > MAX_LETTERS ? "…" : ""}”` : name;
}
