// The pieces that the views are built from.

import { h } from "./dom.js";
import { sentence } from "./format.js";
import { addresseesOf, callsignOf, contactOf, groups, isSame, membersOf, nameFor, others, pathTo } from "./roster.js";
import { act, changed, live } from "./state.js";

/** @import { Child, Children, Properties } from "./dom.js" */
/** @import { Priority } from "./types.js" */

/** Outlines in a square of 24. */
const ICONS = {
  sent: "M12 19V5M6 11l6-6 6 6",
  received: "M12 5v14M6 13l6 6 6-6",
  send: "M21 3 10 14M21 3l-7 18-4-7-7-4z",
  notes: "M4 5h16v11H10l-4 4v-4H4z",
  net: "M12 4a2 2 0 1 0 .01 0M5 16a2 2 0 1 0 .01 0M19 16a2 2 0 1 0 .01 0M11 8l-5 8M13 8l5 8M7 18h10",
  relay: "M9 8h6v8H9zM2 12h4M18 12h4M20 10l2 2-2 2",
  check: "M5 13l4 4L19 7",
  transfers: "M8 20V5M4 9l4-4 4 4M16 4v15M12 15l4 4 4-4",
  inbox: "M3 13h5l2 3h4l2-3h5M3 13l3-8h12l3 8v6H3z",
  remote: "M4 4h16v7H4zM4 13h16v7H4zM8 7.5h.01M8 16.5h.01",
  channel:
    "M12 21v-9M12 10h.01M8.5 13.5a5 5 0 0 1 0-7M15.5 13.5a5 5 0 0 0 0-7M5.5 16a9 9 0 0 1 0-12M18.5 16a9 9 0 0 0 0-12",
  file: "M6 3h8l5 5v13H6zM14 3v5h5",
  folder: "M3 6h6l2 2h10v11H3z",
  clock: "M12 3a9 9 0 1 0 .01 0M12 7v5l3 2",
  warning: "M12 4 2.5 20h19zM12 10v4M12 17h.01",
  cross: "M6 6l12 12M18 6 6 18",
  stop: "M6 6h12v12H6z",
  play: "M7 5l12 7-12 7z",
};

/** Longer than the gap within a double tap, or an impatient second tap. */
const STEADY_MS = 800;
/** Until then, a list may have moved under the finger. */
let steadyAt = 0;

export const CAPITALS = { class: "capitals", autocapitalize: "characters" };
/** @type {[Priority, string][]} */
const PRIORITIES = [
  ["urgent", "Urgent"],
  ["ordinary", "Ordinary"],
  ["bulk", "Bulk"],
];

/** @typedef {keyof typeof ICONS} Icon */

/** @param {Icon} name */
export function icon(name) {
  return h("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: ICONS[name] }));
}

/**
 * @param {string} title
 * @param {Children} content
 */
export function card(title, ...content) {
  return h("section.card", { key: title, "aria-label": title }, h("h2", {}, title), content);
}

/**
 * What stands where there is nothing yet.
 * @param {Icon} symbol
 * @param {string} text
 */
export function empty(symbol, text) {
  return h("div.empty", {}, icon(symbol), h("p", {}, text));
}

/**
 * @param {Child} label
 * @param {() => unknown} action
 * @param {Properties} properties
 */
export function button(label, action, properties = {}) {
  const key = typeof label === "string" ? label : undefined;
  return h("button", { type: "button", key, onclick: () => act(action), ...properties }, label);
}

/**
 * A button whose action changes the list that it is in. All such buttons then rest for a moment, since a second tap
 * would hit whichever has taken its place.
 * @param {Child} label
 * @param {() => unknown} action
 * @param {Properties} properties
 */
export function rowButton(label, action, properties = {}) {
  const rest = () => {
    steadyAt = Date.now() + STEADY_MS;
    setTimeout(changed, STEADY_MS);
  };
  const onclick = () => {
    if (Date.now() < steadyAt) return;
    rest();
    act(action).then(rest);
  };
  return button(label, action, { onclick, "aria-disabled": Date.now() < steadyAt && "true", ...properties });
}

/**
 * @param {string} tone
 * @param {string} text
 * @param {Child} [action]
 */
export function banner(tone, text, action) {
  return h(`div.banner.${tone}`, { key: text }, h("p", {}, text), action);
}

/** @param {string | null} error */
export function reason(error) {
  return error && h("p.reason", {}, sentence(error));
}

/**
 * One item of a list. Its name is isolated, so that right-to-left text in it cannot reorder the rest.
 * @param {{ key: string | number, symbol: Icon, tone?: string, name: Child, tag?: Child, detail?: Child,
 *   actions?: Child, below?: Child }} item
 */
export function row({ key, symbol, tone = "plain", name, tag, detail, actions, below }) {
  return h(
    "li.row",
    { key },
    h(`span.badge.${tone}`, {}, icon(symbol)),
    h("div.words", {}, h("bdi.name", {}, name), tag && h("span.tag", {}, tag), detail && h("div.detail", {}, detail)),
    h("div.actions", {}, actions),
    below && h("div.below", {}, below),
  );
}

/**
 * A labelled text box, which keeps `form[name]` up to date. With the property `rows` it takes several lines.
 * @template {string} Name
 * @param {string} label
 * @param {Record<Name, string | null>} form
 * @param {Name} name
 * @param {Properties} properties
 */
export function field(label, form, name, properties = {}) {
  /** @param {{ target: HTMLInputElement }} event */
  const oninput = ({ target }) => {
    form[name] = target.value;
    changed();
  };
  const plain = { autocomplete: "off", autocapitalize: "none", spellcheck: "false" };
  const input = h("rows" in properties ? "textarea" : "input", { value: form[name], oninput, ...plain, ...properties });
  return h("label.field", { key: name }, h("span", {}, label), input);
}

/**
 * @param {string} label
 * @param {boolean} checked
 * @param {() => unknown} toggle
 */
export function checkbox(label, checked, toggle) {
  return h(
    "label.check",
    { key: label },
    h("input", { type: "checkbox", checked, onchange: () => act(toggle) }),
    label,
  );
}

/**
 * A button that opens the browser's dialogue for files.
 * @param {string} label
 * @param {Properties} kind
 * @param {(files: File[]) => unknown} take
 */
export function chooser(label, kind, take) {
  /** @param {{ target: HTMLInputElement }} event */
  const onchange = ({ target }) => {
    const files = [...(target.files ?? [])];
    target.value = "";
    act(() => take(files));
  };
  return h("label.button", {}, label, h("input.unseen", { type: "file", onchange, ...kind }));
}

/**
 * A row of buttons of which one is pressed, and which keeps `form[name]` up to date.
 * @template {string} Name
 * @template Value
 * @param {string} label
 * @param {Record<Name, Value>} form
 * @param {Name} name
 * @param {[value: Value, label: string][]} options
 */
export function choice(label, form, name, options) {
  const chips = options.map(([value, label]) => {
    const choose = () => Object.assign(form, { [name]: value });
    return button(label, choose, { class: "chip", "aria-pressed": String(value === form[name]) });
  });
  return h("div.chips", { key: name, role: "group", "aria-label": label }, chips);
}

/** @param {{ priority: Priority }} form */
export function priorityChoice(form) {
  return choice("Priority", form, "priority", PRIORITIES);
}

/**
 * The boxes for a station and a path, and a button for each group and for each station that has been heard lately.
 * @param {string} label
 * @param {{ callsign: string, via: string }} form
 * @param {(station: import("./types.js").Heard) => boolean} suits
 * @param {{ onChoice?: () => unknown, takesSeveral?: boolean, relays?: { through: string } }} options With several, a
 *   button adds or removes one. With `relays`, there is a box for those too.
 */
export function stationPicker(label, form, suits, { onChoice = () => {}, takesSeveral = false, relays } = {}) {
  const MAX_SUGGESTIONS = 8;
  const crowds = takesSeveral ? groups() : [];
  const heard = live.heard.filter(suits).slice(0, MAX_SUGGESTIONS);
  const stations = heard.map(({ callsign }) => ({ name: nameFor(callsign), via: pathTo(callsign) }));
  // In the order of hearing, they would move about under the finger.
  stations.sort((a, b) => a.name.localeCompare(b.name));
  const chosen = addresseesOf(form);
  const chips = [...crowds.map((name) => ({ name, via: "" })), ...stations].map(({ name, via }) => {
    const isIt = (/** @type {string} */ other) =>
      isSame(other, name) || other === contactOf(callsignOf({ callsign: name }))?.callsign;
    const isChosen = chosen.some(isIt);
    const choose = () => {
      const rest = takesSeveral ? chosen.filter((other) => !isIt(other)) : [];
      form.callsign = (takesSeveral && isChosen ? rest : [...rest, name]).join(", ");
      // All the stations share one path, which is that of the first.
      if (rest.length === 0) form.via = form.callsign && via;
      // One that was only filled in must not take the place of the roster's paths.
      else if (live.contacts.length > 0 && stations.some((station) => station.via === form.via)) form.via = "";
      if (relays && !form.callsign) relays.through = "";
      return onChoice();
    };
    return button(name, choose, { class: "chip", "aria-pressed": String(isChosen) });
  });
  const names = [...crowds, ...others().map(({ name }) => name)];
  const list = `names for ${label}`.replaceAll(" ", "-");
  const options = names.map((value) => h("option", { key: value, value }));
  const look = names.length > 0 ? { list } : CAPITALS;
  const placeholder = takesSeveral ? "One or more" : "Callsign";
  return [
    h(
      relays ? "div.fields.route" : "div.fields",
      {},
      field(label, form, "callsign", { ...look, required: true, placeholder }),
      viaField(form, onChoice),
      relays && field("Through", relays, "through", { ...look, placeholder: usualRelays(chosen) }),
    ),
    names.length > 0 && h("datalist", { id: list }, options),
    chips.length > 0 && h("div.chips", { role: "group", "aria-label": "Heard lately" }, chips),
    relays && routeHelp(),
  ];
}

/**
 * What an empty box for relays means for these addressees.
 * @param {string[]} addressees
 */
function usualRelays(addressees) {
  const contacts = addressees.flatMap((callsign) => contactOf(callsignOf({ callsign })) ?? membersOf(callsign));
  return (addressees.length > 0 ? contacts : others()).some(({ through }) => through) ? "As in the roster" : "No relay";
}

export function routeHelp() {
  const paragraphs = [
    "Via names digipeaters. They repeat each frame at once and keep nothing, so every station on the path must be on " +
      "the air together.",
    "Through names up to four relays, in order. Each is a kissferry station that keeps the whole message and passes " +
      "it on when it can. The message counts as delivered only when a receipt has come back.",
    "With both, Via is the path to the first relay. When you send, “direct” in Through leaves out the roster's relays.",
  ].map((text) => h("p.note", {}, text));
  return h("details.help", {}, h("summary", {}, "Via or Through?"), paragraphs);
}

/**
 * @param {{ via: string }} form
 * @param {() => unknown} onChoice It must move nothing on the page, since the click that leaves the box causes it.
 */
export function viaField(form, onChoice) {
  const placeholder = live.contacts.some(({ via }) => via) ? "As in the roster" : "Direct";
  return field("Via", form, "via", { ...CAPITALS, placeholder, onchange: () => void onChoice() });
}

/**
 * @param {() => unknown} action
 * @param {Children} content
 */
export function form(action, ...content) {
  /** @param {Event} event */
  const onsubmit = (event) => {
    event.preventDefault();
    act(action);
  };
  return h("form", { onsubmit }, content);
}

/** A long list shows its start, and more on request. */
export class Pager {
  static STEP = 30;

  constructor(first = Pager.STEP) {
    this.shown = first;
  }

  /**
   * @template Item
   * @param {Item[]} items
   * @param {(item: Item) => Child} show
   */
  list(items, show) {
    const more = () => {
      this.shown += 4 * Pager.STEP;
    };
    const hidden = items.length - this.shown;
    return [
      h("ul", {}, items.slice(0, this.shown).map(show)),
      hidden > 0 && button(`Show more (${hidden})`, more, { key: "more", class: "wide" }),
    ];
  }
}
