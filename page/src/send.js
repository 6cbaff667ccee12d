// Send: choosing files and stations, and seeing the cost before anything is transmitted.

import { url } from "./api.js";
import { h } from "./dom.js";
import { Draft, filesOf } from "./draft.js";
import { count, duration, facts, sentence, size, speed } from "./format.js";
import {
  button,
  card,
  checkbox,
  chooser,
  field,
  form,
  icon,
  Pager,
  priorityChoice,
  reason,
  row,
  rowButton,
  stationPicker,
  viaField,
} from "./parts.js";
import { addresseesOf } from "./roster.js";
import { relaysIn } from "./route.js";
import { act, live } from "./state.js";

/** @import { FileEstimate, Priority } from "./types.js" */
/** @import { Chosen } from "./draft.js" */

/** The air times in seconds that a photo may be given. At 1200 bit/s they hold 75 kB down to 3 kB. */
const PHOTO_TIMES = [600, 300, 180, 60, 30];
const MAX_PREVIEWS = 4;
/** What a broadcast is addressed to: the amateur's call to all stations. */
const BROADCAST_LABEL = "QST";

/** What the demo offers to someone who has no file at hand. */
const SAMPLE = "Shelter North is open.\nWe have 42 people, water for three days, and a generator.\n";

const draft = new Draft();
const pager = new Pager();
let isQueueing = false;
const choices = {
  callsign: "",
  via: "",
  through: "",
  /** For an upload to a file server. */
  directory: /** @type {string | null} */ (null),
  /** The most air time for each photo, in seconds. */
  shrink: /** @type {number | null} */ (null),
  keepLocation: false,
  broadcast: false,
  priority: /** @type {Priority} */ ("ordinary"),
};

/**
 * Opens this view with the station filled in.
 * @param {{ callsign: string, via: string, directory: string | null }} address
 */
export function sendTo(address) {
  Object.assign(choices, address, { through: "", broadcast: false });
  location.hash = "send";
  return refresh();
}

/** @param {DataTransfer} dropped */
export function takeDrop(dropped) {
  const entries = [...dropped.items].flatMap((item) => item.webkitGetAsEntry() ?? []);
  location.hash = "send";
  act(async () => add((await Promise.all(entries.map(filesOf))).flat()));
}

/** @param {Chosen[]} chosen */
async function add(chosen) {
  const complaint = await draft.add(chosen);
  await refresh();
  if (complaint) throw new Error(complaint);
}

/** The choices that the files, as they are sent, depend on. */
function packing() {
  const { via, broadcast, shrink, keepLocation } = choices;
  return { via, broadcast, shrink: shrink && `${shrink}s`, keep_location: shrink !== null && keepLocation };
}

function refresh() {
  return draft.refresh(packing());
}

async function send() {
  const { broadcast, priority } = choices;
  const to = broadcast ? BROADCAST_LABEL : addresseesOf(choices).join(",");
  const directory = choices.directory === null ? null : `/${choices.directory}`;
  const through = broadcast || directory ? null : relaysIn(choices);
  isQueueing = true;
  await draft.queue({ to, through, directory, priority, ...packing() }).finally(() => {
    isQueueing = false;
    if (!draft.estimate) refresh();
  });
  Object.assign(choices, {
    shrink: null,
    keepLocation: false,
    directory: null,
    broadcast: false,
    priority: "ordinary",
  });
  location.hash = "transfers";
}

export function view() {
  const options = choices.directory === null ? { takesSeveral: true, relays: choices } : {};
  const picker = choices.broadcast
    ? viaField(choices, refresh)
    : stationPicker("Station", choices, () => true, { onChoice: refresh, ...options });
  return [
    introduction(),
    card("Files", dropZone(), draft.files.size > 0 && fileList()),
    photos(),
    card("To", form(send, picker, uploadChoice(), broadcastChoice(), priorityChoice(choices), summary())),
  ];
}

function introduction() {
  const text = live.station?.introduction;
  const sample = () => add([["sample.txt", new File([SAMPLE], "sample.txt")]]);
  return text && card("This is a demo", h("p", {}, text), h("div.actions", {}, button("Add a sample file", sample)));
}

function dropZone() {
  const take = (/** @type {File[]} */ files) => add(files.map((file) => [file.webkitRelativePath || file.name, file]));
  return h(
    `div.drop${draft.files.size > 0 ? ".small" : ""}`,
    { key: "drop" },
    icon("send"),
    h("p", {}, "Drop files or a folder here"),
    h(
      "div.actions",
      {},
      chooser("Choose files", { multiple: true }, take),
      chooser("Choose a folder", { webkitdirectory: true }, take),
    ),
  );
}

function fileList() {
  const estimates = new Map([...draft.uploaded.keys()].map((path, place) => [path, draft.estimate?.files[place]]));
  const clear = () => {
    draft.remove([...draft.files.keys()]);
    draft.hidden = 0;
    return refresh();
  };
  return [
    pager.list([...draft.files], ([path, file]) => fileRow(path, file, estimates.get(path))),
    draft.hidden > 0 && h("p.note", {}, `A folder carries no hidden files, so ${draft.hidden} will not be sent.`),
    draft.files.size > 1 && button("Remove all", clear, { class: "wide" }),
  ];
}

/**
 * @param {string} path
 * @param {File} file
 * @param {FileEstimate | undefined} estimate
 */
function fileRow(path, file, estimate) {
  const remove = () => {
    draft.remove([path]);
    refresh();
  };
  const shrunk = estimate && estimate.size !== file.size ? `, shrunk to ${size(estimate.size)}` : "";
  const isSlow = estimate && estimate.original_seconds > Math.min(...PHOTO_TIMES);
  const advice = isSlow && estimate.cannot_shrink && `It goes at its full size, since ${estimate.cannot_shrink}`;
  return row({
    key: path,
    symbol: estimate?.error || advice ? "warning" : "file",
    tone: estimate?.error ? "bad" : "plain",
    name: path,
    detail: estimate?.error
      ? sentence(estimate.error.replace(`${estimate.name}: `, ""))
      : facts(size(file.size) + shrunk, estimate && estimate.name !== path && `Goes as ${estimate.name}`, advice),
    actions: rowButton(icon("cross"), remove, { class: "quiet", "aria-label": `Remove ${path}` }),
  });
}

function photos() {
  const { id, estimate } = draft;
  const found = (estimate?.files ?? []).flatMap((file, place) => (file.is_photo ? [{ ...file, place }] : []));
  const longest = Math.max(0, ...found.map((photo) => photo.original_seconds));
  const times = PHOTO_TIMES.filter((time) => time < longest || time === choices.shrink);
  if (id === null || found.length === 0 || times.length === 0) return null;
  const chips = [null, ...times].map((shrink) => {
    const choose = () => Object.assign(choices, { shrink }) && refresh();
    const label = shrink === null ? "Original" : shrink < 60 ? `${shrink} s` : `${shrink / 60} min`;
    return button(label, choose, { class: "chip", "aria-pressed": String(shrink === choices.shrink) });
  });
  const previews = found.slice(0, MAX_PREVIEWS).map(({ name, place, size: bytes }) => {
    const src = url(["drafts", id, "previews", place], packing());
    return h("figure", {}, h("img", { src, alt: `${name}, as it will arrive` }), h("figcaption", {}, size(bytes)));
  });
  return card(
    "Photo size",
    h("p.note", {}, "Choose the most air time that each photo may take."),
    h("div.chips", {}, chips),
    choices.shrink !== null && locationChoice(found),
    h("div.previews", {}, previews),
    h("p.note", {}, `Everything together then takes ${duration(estimate?.seconds ?? 0)} to send.`),
  );
}

/** @param {FileEstimate[]} photos */
function locationChoice(photos) {
  const toggle = () => Object.assign(choices, { keepLocation: !choices.keepLocation }) && refresh();
  const namesOf = (/** @type {(photo: FileEstimate) => boolean} */ isOne) =>
    photos.flatMap((photo) => (!photo.error && isOne(photo) ? [photo.name] : [])).join(", ");
  const placeless = namesOf((photo) => photo.size !== photo.original_size && !photo.has_kept_location);
  const untouched = namesOf((photo) => photo.size === photo.original_size);
  const note = choices.keepLocation
    ? placeless && `There is no location in ${placeless}. A phone may remove it when a browser picks a photo.`
    : untouched && `A photo that fits already goes as it is, with any location that it has: ${untouched}.`;
  return [
    checkbox("Keep where and when it was taken", choices.keepLocation, toggle),
    draft.pending === 0 && note !== "" && h("p.note", {}, note),
  ];
}

function uploadChoice() {
  const isUpload = choices.directory !== null;
  const toggle = () => Object.assign(choices, { directory: isUpload ? null : "", broadcast: false }) && refresh();
  return [
    checkbox("Upload to its file server", isUpload, toggle),
    isUpload && field("Folder on the server", choices, "directory", { placeholder: "Top folder" }),
  ];
}

function broadcastChoice() {
  const toggle = () => Object.assign(choices, { broadcast: !choices.broadcast, directory: null }) && refresh();
  return [
    checkbox("Broadcast to whoever listens", choices.broadcast, toggle),
    choices.broadcast &&
      h("p.note", {}, "Only stations that accept broadcasts take it. None answers, so you will not know who has it."),
  ];
}

function summary() {
  const isStale = draft.estimate !== null && draft.pending > 0;
  return h(
    "div.summary",
    {},
    h("div.words", { role: "status", "aria-busy": isStale && "true" }, cost()),
    h("button.primary", { disabled: draft.estimate === null || isQueueing }, icon("send"), "Send"),
  );
}

function cost() {
  const { estimate, files, uploaded, pending } = draft;
  if (files.size === 0) return h("div.detail", {}, "Nothing is transmitted until you press Send.");
  if (pending > 0 && !estimate) {
    const isCopying = uploaded.size < files.size;
    return h("div.detail", {}, isCopying ? `Copying file ${uploaded.size + 1} of ${files.size}…` : "Packing…");
  }
  if (!estimate) return [reason(draft.problem), button("Try again", refresh)];
  const packed = estimate.packed < estimate.size && `${size(estimate.packed)} packed`;
  return [
    h("div.name", {}, `About ${duration(estimate.seconds)} on the air`),
    h("div.detail", {}, facts(count(files.size, "file"), size(estimate.size), packed, speed())),
    draft.doubtful &&
      !isQueueing &&
      reason("the station's answer was lost, so these may be queued already. Press Send again: they will not go twice"),
  ];
}
