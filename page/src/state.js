// What the station has told us, and what has become of the operator's actions.

import { NO_TNC, Refusal, STOPPED, UNAUTHORIZED, Unanswered } from "./api.js";

/** @import { Contact, Entry, Heard, InboxFile, Line, PastTransfer, Server, Span, Station, Transfer } from "./types.js" */

/** A complaint whose cause has passed at once stays for long enough to be read. */
const READING_MS = 8000;

/** One field for each topic of the API. */
export const live = {
  station: /** @type {Station | null} */ (null),
  transfers: /** @type {Transfer[]} */ ([]),
  outbox: /** @type {Entry[]} */ ([]),
  history: /** @type {PastTransfer[]} */ ([]),
  inbox: /** @type {InboxFile[]} */ ([]),
  heard: /** @type {Heard[]} */ ([]),
  channel: /** @type {Span[]} */ ([]),
  monitor: /** @type {Line[]} */ ([]),
  contacts: /** @type {Contact[]} */ ([]),
  servers: /** @type {Server[]} */ ([]),
};

export const page = {
  contact: /** @type {"connecting" | "connected" | "lost" | "locked"} */ ("connecting"),
  /** Why contact is lost, if more is known than that nothing answers. */
  obstacle: "",
  /** A Pi without a network has no idea of the time, so ages are reckoned by its clock and not by ours. */
  clockOffset: 0,
  /** Whether arrivals are to sound, for which even a hidden tab must follow them. */
  isAlert: false,
};

/**
 * Why the operator's latest action has failed.
 * @type {{ text: string, stillHolds: () => unknown } | null}
 */
let failure = null;
let draw = () => {};
let isDrawDue = false;

/** The station's time, in milliseconds. */
export function now() {
  return Date.now() + page.clockOffset;
}

/** @param {() => void} drawPage */
export function drawWith(drawPage) {
  draw = drawPage;
}

/** Has the page drawn again. */
export function changed() {
  if (isDrawDue) return;
  isDrawDue = true;
  // A hidden tab gets no frames, but its title is seen.
  (document.hidden ? setTimeout : requestAnimationFrame)(() => {
    isDrawDue = false;
    draw();
  });
}

/**
 * Does what the operator has asked, and shows the reason if that fails.
 * @param {() => unknown} action
 */
export async function act(action) {
  dismiss();
  try {
    await action();
  } catch (error) {
    failure = { text: messageOf(error), stillHolds: causeOf(error) };
  }
  changed();
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * A test of whether the cause of `error` is still there.
 * @param {unknown} error
 */
function causeOf(error) {
  const readBy = Date.now() + READING_MS;
  if (error instanceof Unanswered) return () => page.contact !== "connected" || Date.now() < readBy;
  const status = error instanceof Refusal && error.status;
  if (status === STOPPED) return () => live.station?.is_stopped;
  if (status === NO_TNC) return () => !live.station?.is_connected;
  if (status === UNAUTHORIZED) return () => page.contact === "locked";
  return () => true;
}

/** Why the operator's latest action has failed, for as long as that holds. */
export function complaint() {
  if (!failure?.stillHolds()) failure = null;
  return failure?.text;
}

export function dismiss() {
  failure = null;
  changed();
}
