// Channel: the TNC, the stations that have been heard, and the frames themselves.

import { h } from "./dom.js";
import { ago, count, facts, speed, until } from "./format.js";
import { button, card, empty, form, Pager, row, stationPicker } from "./parts.js";
import { echoLine, ping } from "./ping.js";
import { plot } from "./plot.js";
import { callsignOf, who } from "./roster.js";
import { live } from "./state.js";

/** @import { Heard, Line } from "./types.js" */

const pager = new Pager();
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
    return ping(other.pinged, other.via, other.callsign.trim());
  };
  const result = h("div.detail", {}, echoLine(other.pinged));
  return form(
    submit,
    stationPicker("Callsign", other, () => false),
    h("div.summary", {}, result, h("button.primary", {}, "Ping")),
  );
}

/** @param {Heard} station */
function heardRow(station) {
  const { callsign, via, frames, is_file_server: serves } = station;
  const path = via ? `Via ${via}` : "Direct";
  return row({
    key: callsign,
    symbol: serves ? "remote" : "channel",
    name: who(callsign),
    detail: [facts(serves && "File server", path, count(frames, "frame"), ago(station.last_heard)), echoLine(callsign)],
    actions: button("Ping", () => ping(callsign), { "aria-label": `Ping ${callsign}` }),
  });
}

/** @param {Line} frame */
function line({ id, time, is_ours: isOurs, text }) {
  const clock = new Date(time).toLocaleTimeString([], { hour12: false });
  return h(isOurs ? "p.ours" : "p", { key: id }, h("time", {}, clock), h("bdi", { dir: "ltr" }, text));
}
