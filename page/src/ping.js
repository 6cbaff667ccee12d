// Pinging stations, one at a time, and what they have answered.

import { json, url } from "./api.js";
import { h } from "./dom.js";
import { ago, sentence } from "./format.js";
import { nameFor, pathTo } from "./roster.js";
import { changed, now } from "./state.js";

/** @import { Echo } from "./types.js" */

/**
 * The latest ping of each station, and when it ended. It is `null` while it is under way.
 * @type {Map<string, Echo & { time: string } | null>}
 */
const echoes = new Map();

/**
 * @param {string} callsign
 * @param {string} via
 * @param {string} typed What the operator has called it.
 */
export async function ping(callsign, via = pathTo(callsign), typed = nameFor(callsign)) {
  // Each ping holds one of the few connections that a browser allows, and Stop needs one too.
  if ([...echoes.values()].includes(null)) throw new Error("Wait for the answer to the last ping.");
  echoes.set(callsign, null);
  changed();
  try {
    const echo = await json("POST", url(["ping", typed], { via }));
    echoes.set(callsign, { ...echo, time: new Date(now()).toISOString() });
  } catch (error) {
    echoes.delete(callsign);
    throw error;
  }
}

/** @param {string[]} callsigns */
export function forgetEchoes(callsigns) {
  for (const callsign of callsigns) if (echoes.get(callsign)) echoes.delete(callsign);
}

/** @param {string} callsign */
export function echoLine(callsign) {
  const echo = echoes.get(callsign);
  const waiting = echo === null && `Calling ${callsign}… Beside a transfer, that can take a few minutes.`;
  const answer = `Answered in ${echo?.round_trip_seconds?.toFixed(1)} s`;
  const result = echo && sentence(`${echo.is_answered ? answer : "No answer"}, ${ago(echo.time)}: ${echo.description}`);
  return h(echo?.is_answered === false ? "p.reason" : "p.answer", { key: "echo", role: "status" }, waiting || result);
}
