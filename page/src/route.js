// The routes of messages that go through relays, which keep a message and pass it on later.

import { addresseesOf, callsignOf, who } from "./roster.js";
import { live } from "./state.js";

/**
 * The stations between the two ends. A direct transfer has an empty route, and so has none.
 * @param {{ route: string[] }} transfer
 */
export function relaysOf({ route }) {
  return route.slice(1, -1);
}

/**
 * Whether a message with these relays is between two other stations, and this one only carries it.
 * @param {string[]} relays
 */
export function isCarried(relays) {
  return relays.includes(live.station?.callsign ?? "");
}

/**
 * What follows the name of a station, such as ` through W1AW, W2AW`. It is empty if there are no relays.
 * @param {string[]} relays
 */
export function throughWords(relays) {
  return relays.length > 0 ? ` through ${relays.join(", ")}` : "";
}

/**
 * Says which relay has taken a message from this station.
 * @param {string[]} relays
 */
export function leftWith(relays) {
  const next = relays[relays.indexOf(live.station?.callsign ?? "") + 1];
  return `Left with ${next ? who(next) : "a relay"}`;
}

/**
 * The value of the parameter `through`, from a box that holds callsigns, the roster's names, or `direct`.
 * @param {{ through: string }} form
 */
export function relaysIn({ through }) {
  return addresseesOf({ callsign: through })
    .map((callsign) => callsignOf({ callsign }))
    .join(",");
}
