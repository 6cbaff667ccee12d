// Who has been on the air in the last minutes: a lane for each station.

import { h } from "./dom.js";
import { live, now } from "./state.js";

const MINUTES = 5;
const WINDOW_MS = MINUTES * 60_000;
const MAX_LANES = 10;
/** In per cent of the width. A single short frame must still show. */
const NARROWEST = 0.3;

export function plot() {
  const start = now() - WINDOW_MS;
  /** @param {string} time */
  const place = (time) => Math.min(100, Math.max(0, (100 * (Date.parse(time) - start)) / WINDOW_MS));
  /** @type {Map<string, [from: number, to: number][]>} */
  const lanes = new Map([[live.station?.callsign ?? "", []]]);
  for (const span of live.channel.filter(({ end }) => Date.parse(end) > start)) {
    const name = lanes.has(span.callsign) || lanes.size < MAX_LANES ? span.callsign : "Others";
    lanes.set(name, [...(lanes.get(name) ?? []), [place(span.start), place(span.end)]]);
  }
  const busy = Math.min(100, share([...lanes.values()].flat()));
  return [
    h(
      "div.plot",
      {},
      [...lanes].map(([name, spans], index) => lane(name, spans, index === 0)),
    ),
    h("div.axis", { "aria-hidden": "true" }, h("span", {}, `${MINUTES} min ago`), h("span", {}, "now")),
    h("p.note", {}, `The channel has been in use for ${busy}% of that time.`),
  ];
}

/** @param {[number, number][]} spans */
function share(spans) {
  return Math.round(spans.reduce((sum, [from, to]) => sum + to - from, 0));
}

/**
 * @param {string} name
 * @param {[number, number][]} spans
 * @param {boolean} isOurs
 */
function lane(name, spans, isOurs) {
  const marks = spans.map(([from, to]) => {
    const width = Math.max(to - from, NARROWEST);
    return h("rect", { x: `${Math.min(from, 100 - width)}%`, width: `${width}%`, height: "100%" });
  });
  const label = `${name} has been on the air for ${share(spans)}% of the time`;
  return [
    h("span", {}, name),
    h(`svg.lane${isOurs ? ".ours" : ""}`, { key: name, role: "img", "aria-label": label }, marks),
  ];
}
