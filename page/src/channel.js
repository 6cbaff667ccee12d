// Channel: the TNC, the stations that have been heard, and the frames themselves.

import { json, url } from "./api.js";
import { h } from "./dom.js";
import { ago, count, facts, sentence, until } from "./format.js";
import { button, card, empty, Pager, row, wayBack } from "./parts.js";
import { plot } from "./plot.js";
import { live } from "./state.js";

/** @import { Echo, Heard, Line } from "./api.js" */

const pager = new Pager();
/**
 * The latest ping of each station, which is `null` while it is under way.
 * @type {Map<string, Echo | null>}
 */
const echoes = new Map();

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
    detail: facts(station?.tnc, `${station?.bitrate} bit/s`, `kissferry ${station?.version}`),
  });
  return h("ul", {}, tncRow);
}

/** @param {Heard} station */
async function ping({ callsign, via }) {
  // Each ping holds one of the few connections that a browser allows, and Stop needs one too.
  if ([...echoes.values()].includes(null)) throw new Error("Wait for the answer to the last ping.");
  echoes.set(callsign, null);
  try {
    echoes.set(callsign, await json("POST", url(["ping", callsign], { via: wayBack(via) })));
  } catch (error) {
    echoes.delete(callsign);
    throw error;
  }
}

/** @param {Heard} station */
function heardRow(station) {
  const { callsign, via, frames, is_file_server: serves } = station;
  const echo = echoes.get(callsign);
  const path = via ? `Via ${via}` : "Direct";
  return row({
    key: callsign,
    symbol: serves ? "remote" : "channel",
    name: callsign,
    detail: [
      facts(serves && "File server", path, count(frames, "frame"), ago(station.last_heard)),
      h(echo?.is_answered === false ? "p.reason" : "p.answer", { key: "echo", role: "status" }, describe(echo)),
    ],
    actions: button("Ping", () => ping(station), { "aria-label": `Ping ${callsign}` }),
  });
}

/** @param {Echo | null | undefined} echo */
function describe(echo) {
  if (!echo) return echo === null && "Calling…";
  if (!echo.is_answered) return sentence(echo.description);
  return `Answered in ${echo.round_trip_seconds?.toFixed(1)} s: ${echo.description}.`;
}

/** @param {Line} frame */
function line({ id, time, is_ours: isOurs, text }) {
  const clock = new Date(time).toLocaleTimeString([], { hour12: false });
  return h(isOurs ? "p.ours" : "p", { key: id }, h("time", {}, clock), h("bdi", { dir: "ltr" }, text));
}
