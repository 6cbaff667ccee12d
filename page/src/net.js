// Net: what a coordinator needs, kept apart so that the rest of the page stays plain.

import * as contacts from "./contacts.js";
import { h } from "./dom.js";
import * as log from "./log.js";
import * as rollcall from "./rollcall.js";

const SECTIONS = /** @type {const} */ ([
  { hash: "#net", label: "Stations", view: rollcall.view },
  { hash: "#net/roster", label: "Roster", view: contacts.view },
  { hash: "#net/log", label: "Log", view: log.view },
]);

export function view() {
  const current = SECTIONS.find(({ hash }) => hash === location.hash) ?? SECTIONS[0];
  const links = SECTIONS.map(({ hash, label }) =>
    h("a", { href: hash, "aria-current": hash === current.hash && "true" }, label),
  );
  return [h("nav.sections", { "aria-label": "Sections" }, links), current.view()];
}
