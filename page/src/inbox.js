// Inbox: the files that have arrived, with those of a folder together.

import { request, url } from "./api.js";
import { h } from "./dom.js";
import { ago, count, facts, lastPart, originOf, size } from "./format.js";
import { button, card, empty, Pager, row } from "./parts.js";
import { act, live } from "./state.js";

/** @import { InboxFile } from "./types.js" */
/** @typedef {{ latest: InboxFile, files: InboxFile[] }} Arrival */

/** So many files of a folder are shown, until more are asked for. */
const FIRST_OF_FOLDER = 5;

const pager = new Pager();
/** @type {Map<string, Pager>} */
const folderPagers = new Map();
/**
 * The previews that are open, by their files' IDs. That of a picture has no text.
 * @type {Map<number, { text: string | null, isCut: boolean }>}
 */
const previews = new Map();

/** Notes have a view of their own. */
export function unread() {
  return live.inbox.filter((file) => !file.is_read && !file.note).length;
}

export function view() {
  const all = arrivals();
  const through = all[0]?.latest.id ?? null;
  const markAll = button("Mark all as read", () =>
    request("POST", url(["inbox", "read"], { through, files_only: true })),
  );
  const toRead = unread();
  const unlisted = live.station?.unlisted_files ?? 0;
  return [
    card(
      "Received",
      all.length > 0 && h("div.toolbar", {}, h("p.note", {}, `${toRead || "None"} unread`), toRead > 0 && markAll),
      all.length > 0
        ? pager.list(all, (arrival) => (arrival.latest.folder ? folderRow(arrival) : fileRow(arrival.latest)))
        : empty("inbox", `Files that are sent to ${live.station?.callsign} will appear here.`),
      unlisted > 0 &&
        h(
          "p.note",
          {},
          `This list is full, and leaves out ${count(unlisted, "older file")}. They are still on the disk.`,
        ),
    ),
  ];
}

/** Newest first. */
function arrivals() {
  /** @type {Map<string, Arrival>} */
  const byPath = new Map();
  for (const file of live.inbox.filter(({ note }) => !note).reverse()) {
    const path = file.folder ?? file.saved_as;
    const arrival = byPath.get(path) ?? { latest: file, files: [] };
    arrival.files.push(file);
    byPath.set(path, arrival);
  }
  return [...byPath.values()];
}

/**
 * @param {string} name
 * @param {boolean} isRead
 */
function title(name, isRead) {
  return { name, tag: !isRead && "New", tone: isRead ? "plain" : "good" };
}

/**
 * @param {string} name
 * @param {(string | number)[]} path
 * @param {(string | number)[]} readPath
 */
function downloadLink(name, path, readPath) {
  const onclick = () => void act(() => request("POST", url(readPath)));
  return h("a.button", { href: url(path), download: true, onclick, "aria-label": `Download ${name}` }, "Download");
}

/** @param {Arrival} folder */
function folderRow({ latest, files }) {
  const path = latest.folder ?? "";
  const name = lastPart(path);
  const inside = folderPagers.get(path) ?? new Pager(FIRST_OF_FOLDER);
  folderPagers.set(path, inside);
  const senders = [...new Set(files.map(originOf))].join(files.some((file) => file.through.length > 0) ? "; " : ", ");
  const bytes = files.reduce((sum, file) => sum + file.size, 0);
  return row({
    key: path,
    symbol: "folder",
    ...title(
      name,
      files.every((file) => file.is_read),
    ),
    detail: facts(`From ${senders}`, count(files.length, "file"), size(bytes), ago(latest.received)),
    actions: downloadLink(name, ["inbox", latest.id, "folder"], ["inbox", latest.id, "folder", "read"]),
    below: h("div.inside", {}, inside.list(files, fileRow)),
  });
}

/** @param {InboxFile} file */
function fileRow(file) {
  const { id, name } = file;
  const savedName = lastPart(file.saved_as);
  return row({
    key: id,
    symbol: "file",
    ...title(name, file.is_read),
    detail: facts(
      file.priority === "urgent" && "Urgent",
      `From ${originOf(file)}`,
      size(file.size),
      ago(file.received),
      savedName !== lastPart(name) && `${file.is_older_version ? "An older version, kept" : "Saved"} as ${savedName}`,
      file.replaces && `In place of a file from ${file.replaces}`,
    ),
    actions: [
      button("Preview", () => toggle(id), {
        "aria-expanded": String(previews.has(id)),
        "aria-label": `Preview ${name}`,
      }),
      downloadLink(name, ["inbox", id, "file"], ["inbox", id, "read"]),
    ],
    below: preview(file),
  });
}

/** @param {number} id */
async function toggle(id) {
  if (previews.delete(id)) return;
  const response = await request("GET", url(["inbox", id, "preview"]));
  const isPicture = response.headers.get("content-type")?.startsWith("image/");
  if (isPicture) await response.body?.cancel();
  const isCut = response.headers.has("kissferry-preview-cut");
  previews.set(id, { text: isPicture ? null : await response.text(), isCut });
  await request("POST", url(["inbox", id, "read"]));
}

/** @param {InboxFile} file */
function preview({ id, name, size: bytes }) {
  const open = previews.get(id);
  if (!open) return null;
  if (open.text === null) return h("img", { src: url(["inbox", id, "preview"]), alt: name });
  return [
    h("pre", { tabindex: 0 }, open.text || "(empty)"),
    open.isCut && h("p.note", {}, `This is only the start of its ${size(bytes)}. Download it to read the rest.`),
  ];
}
