// The roster's names and groups, for showing stations and for reading what is typed.

import { live } from "./state.js";

/** @param {string} callsign */
export function contactOf(callsign) {
  return live.contacts.find((contact) => contact.callsign === callsign);
}

/**
 * A station's name beside its callsign, if it has one.
 * @param {string} callsign
 * @param {string | null} [name]
 */
export function who(callsign, name) {
  const known = name ?? contactOf(callsign)?.name;
  return known && known !== callsign ? `${known} (${callsign})` : callsign;
}

/** All the stations of the roster but this one. */
export function others() {
  return live.contacts.filter(({ callsign }) => callsign !== live.station?.callsign);
}

/** Each group once, as it is first spelled. */
export function groups() {
  const all = others().flatMap((contact) => contact.groups);
  return all.filter((group, place) => all.findIndex((other) => isSame(group, other)) === place);
}

/** @param {string} group */
export function membersOf(group) {
  return others().filter((contact) => contact.groups.some((other) => isSame(group, other)));
}

/**
 * @param {string} a
 * @param {string} b
 */
export function isSame(a, b) {
  return a.trim().toLowerCase() === b.trim().toLowerCase();
}

/**
 * The station that a box names, by its callsign or its name.
 * @param {{ callsign: string }} form
 */
export function callsignOf(form) {
  const named = live.contacts.find(({ name }) => isSame(name, form.callsign));
  return named?.callsign ?? form.callsign.trim().toUpperCase().replace(/-0$/, "");
}

/**
 * The names, groups and callsigns in a box. Commas part them, and between callsigns a space will do.
 * @param {{ callsign: string }} form
 */
export function addresseesOf(form) {
  const known = [...live.contacts.map(({ name }) => name), ...groups()];
  return form.callsign.split(",").flatMap((part) => {
    const words = part.match(/\S+/g) ?? [];
    // A mistyped name stays whole, so that the station can suggest the right one.
    const isName = known.length > 0 && words.some((word) => !/[a-z]-?\d|\d[a-z]/i.test(word));
    const name = known.find((name) => isSame(name, part)) ?? (isName && part.trim());
    return name || words.map((callsign) => callsign.toUpperCase());
  });
}

/**
 * What to type for the station of this address. Its bare address could be taken for a name or a group.
 * @param {string} callsign
 */
export function nameFor(callsign) {
  const words = [...live.contacts.map(({ name }) => name), ...groups()];
  const needsSsid = words.length > 0 && (!/\d/.test(callsign) || words.some((word) => isSame(word, callsign)));
  return contactOf(callsign)?.name ?? (needsSsid ? `${callsign}-0` : callsign);
}

/**
 * The path by which a station has been heard, the other way round. It is empty if the roster gives one, since the
 * station then uses that, and each of a list gets its own.
 * @param {string} callsign
 */
export function pathTo(callsign) {
  const heard = live.heard.find((station) => station.callsign === callsign);
  return heard && !contactOf(callsign)?.via ? heard.via.split(",").reverse().join(",") : "";
}
