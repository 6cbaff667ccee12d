// Channel: the TNC, the stations that have been heard, and the frames themselves.

import { json, url } from "./api.js";
import { h } from "./dom.js";
import { ago, count, facts, sentence, speed, until } from "./format.js";
import { button, callsignOf, card, empty, form, Pager, row, stationPicker, wayBack } from "./parts.js";
import { plot } from "./plot.js";
import { live, now } from "./state.js";

/** @import { Echo, Heard, Line } from "./types.js" */

const pager = new Pager();
/**
 * The latest ping of each station, and when it ended. It is `null` while it is under way.
 * @type {Map<string, Echo & { time: string } | null>}
 */
const echoes = new Map();
/** A station that is to be pinged, whether or not it has been heard. */
const other = { callsign: "", via: "", pinged: "" };

export function view() {
  // By name, so that a row stays under the finger while frames come.
  const heard = [...live.heard].sort((a, b) => ageBand(a) - ageBand(b) || a.callsign.localeCompare(b.callsign));
  const lines = h(
    "div.monitor",
    { tabindex: 0, role: "log", "aria-live": "off" },
    h("div", {}, live.monitor.map(line)),
  );
  return [
    card("On the air", tnc(), plot()),
    card(
      "Stations heard",
      heard.length > 0 ? pager.list(heard, heardRow) : empty("channel", "No one has been heard yet."),
    ),
    card("Ping any station", pingForm()),
    card("Monitor", live.monitor.length > 0 ? lines : h("p.note", {}, "Frames will appear here as they pass.")),
  ];
}

/**
 * Those of the last hour come before the rest.
 * @param {Heard} station
 */
function ageBand(station) {
  return Number(until(station.last_heard) < -3600);
}

function tnc() {
  const { station } = live;
  const tncRow = row({
    key: "tnc",
    symbol: station?.is_connected ? "channel" : "warning",
    tone: station?.is_connected ? "good" : "bad",
    name: station?.is_connected ? "The TNC is connected" : "The TNC is not connected",
    detail: facts(station?.tnc, speed(), `kissferry ${station?.version}`),
  });
  return h("ul", {}, tncRow);
}

function pingForm() {
  const submit = () => {
    other.pinged = callsignOf(other);
    return ping(other.pinged, other.via);
  };
  const result = h("div.detail", {}, echoLine(other.pinged));
  return form(
    submit,
    stationPicker("Callsign", other, () => false),
    h("div.summary", {}, result, h("button.primary", {}, "Ping")),
  );
}

/**
 * @param {string} callsign
 * @param {string} via
 */
async function ping(callsign, via) {
  // Each ping holds one of the few connections that a browser allows, and Stop needs one too.
  if ([...echoes.values()].includes(null)) throw new Error("Wait for the answer to the last ping.");
  echoes.set(callsign, null);
  try {
    const echo = await json("POST", url(["ping", callsign], { via }));
    echoes.set(callsign, { ...echo, time: new Date(now()).toISOString() });
  } catch (error) {
    echoes.delete(callsign);
    throw error;
  }
}

/** @param {Heard} station */
function heardRow(station) {
  const { callsign, via, frames, is_file_server: serves } = station;
  const path = via ? `Via ${via}` : "Direct";
  return row({
    key: callsign,
    symbol: serves ? "remote" : "channel",
    name: callsign,
    detail: [facts(serves && "File server", path, count(frames, "frame"), ago(station.last_heard)), echoLine(callsign)],
    actions: button("Ping", () => ping(callsign, wayBack(via)), { "aria-label": `Ping ${callsign}` }),
  });
}

/** @param {string} callsign */
function echoLine(callsign) {
  const echo = echoes.get(callsign);
  const waiting = echo === null && `Calling ${callsign}… Beside a transfer, that can take a few minutes.`;
  const answer = `Answered in ${echo?.round_trip_seconds?.toFixed(1)} s`;
  const result = echo && sentence(`${echo.is_answered ? answer : "No answer"}, ${ago(echo.time)}: ${echo.description}`);
  return h(echo?.is_answered === false ? "p.reason" : "p.answer", { key: "echo", role: "status" }, waiting || result);
}

/** @param {Line} frame */
function line({ id, time, is_ours: isOurs, text }) {
  const clock = new Date(time).toLocaleTimeString([], { hour12: false });
  return h(isOurs ? "p.ours" : "p", { key: id }, h("time", {}, clock), h("bdi", { dir: "ltr" }, text));
}
