// Editing the roster.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { facts } from "./format.js";
import { button, CAPITALS, card, chooser, field, form, routeHelp, row, rowButton } from "./parts.js";
import { contactOf } from "./roster.js";
import { live } from "./state.js";

/** @import { Contact } from "./types.js" */

const BLANK = { name: "", callsign: "", groups: "", via: "", through: "" };

const draft = { ...BLANK };
/** The callsign of the row that is being changed. It is empty for a new row, and `null` while there is no form. */
let editing = /** @type {string | null} */ (null);

export function view() {
  const load = (/** @type {File[]} */ [body]) => body && request("PUT", url(["contacts"]), { body });
  const label = live.contacts.length > 0 ? "Replace from a CSV file" : "Load a CSV file";
  const rows = live.contacts.map((contact) => (contact.callsign === editing ? editor() : contactRow(contact)));
  return card(
    "Roster",
    h("p.note", {}, "Its names and groups work wherever a callsign does."),
    h("ul", {}, rows, editing === "" && editor()),
    h(
      "div.actions",
      {},
      button("Add a station", () => edit()),
      chooser(label, { accept: ".csv,.tsv,.txt" }, load),
    ),
  );
}

/** @param {Contact} [contact] */
function edit(contact) {
  editing = contact?.callsign ?? "";
  Object.assign(draft, contact ? { ...contact, groups: contact.groups.join(", ") } : BLANK);
}

/** @param {Contact} contact */
function contactRow(contact) {
  const { name, callsign, groups, via, through } = contact;
  return row({
    key: callsign,
    symbol: "channel",
    name,
    detail: facts(callsign, groups.join(", "), via && `Via ${via}`, through && `Through ${through}`),
    actions: button("Edit", () => edit(contact), { "aria-label": `Edit ${name}` }),
  });
}

function editor() {
  const close = () => {
    editing = null;
  };
  const save = () => {
    const taken = !editing && contactOf(draft.callsign.trim().toUpperCase().replace(/-0$/, ""));
    if (taken) throw new Error(`${taken.callsign} is in the roster already, as ${taken.name}`);
    // Here an empty value is meant, and clears its cell.
    const address = url(["contacts", editing || draft.callsign.trim()]) + new URLSearchParams(draft);
    return request("PUT", address).then(close);
  };
  const remove = () => request("DELETE", url(["contacts", editing ?? ""])).then(close);
  const fields = [
    field("Name", draft, "name", { required: true, autocapitalize: "words" }),
    field("Callsign", draft, "callsign", { ...CAPITALS, required: true }),
    field("Groups", draft, "groups", { placeholder: "None" }),
    field("Via", draft, "via", { ...CAPITALS, placeholder: "Direct" }),
    field("Through", draft, "through", { ...CAPITALS, placeholder: "No relay" }),
  ];
  const actions = [h("button.primary", {}, "Save"), button("Cancel", close), editing && rowButton("Remove", remove)];
  return h("li.editor", {}, form(save, h("div.fields", {}, fields), routeHelp(), h("div.actions", {}, actions)));
}
