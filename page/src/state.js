// What the station has told us, kept up to date by its events.

import { Refusal, request, UNAUTHORIZED, url } from "./api.js";

/** @import { Entry, Heard, Line, PastTransfer, Server, Span, Station, Transfer } from "./api.js" */

/** The station speaks every five seconds, so two misses mean that it has gone. */
const SILENCE_MS = 12_000;
const RETRY_MS = 2000;
/** As many as the station keeps. */
const MAX_LINES = 200;

/** One field for each topic of the API. */
export const live = {
  station: /** @type {Station | null} */ (null),
  transfers: /** @type {Transfer[]} */ ([]),
  outbox: /** @type {Entry[]} */ ([]),
  history: /** @type {PastTransfer[]} */ ([]),
  heard: /** @type {Heard[]} */ ([]),
  channel: /** @type {Span[]} */ ([]),
  monitor: /** @type {Line[]} */ ([]),
  servers: /** @type {Server[]} */ ([]),
};

export const page = {
  contact: /** @type {"connecting" | "connected" | "lost" | "locked"} */ ("connecting"),
  /** Why the operator's latest action has failed. */
  complaint: "",
};

/** A Pi without a network has no idea of the time, so ages are reckoned by its clock and not by ours. */
let clockOffset = 0;
/** @type {EventSource | undefined} */
let events;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let timer;
let draw = () => {};
let isDrawDue = false;

/** The station's time, in milliseconds. */
export function now() {
  return Date.now() + clockOffset;
}

/** Has the page drawn again. */
export function changed() {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    draw();
  });
}

/**
 * Does what the operator has asked, and shows the reason if that fails.
 * @param {() => unknown} action
 */
export async function act(action) {
  page.complaint = "";
  changed();
  try {
    await action();
  } catch (error) {
    page.complaint = error instanceof Error ? error.message : String(error);
  }
  changed();
}

/** @param {() => void} drawPage */
export function start(drawPage) {
  draw = drawPage;
  // A browser opens only six connections to a server. Hidden tabs must leave one for the stop button.
  document.addEventListener("visibilitychange", () => (document.hidden ? hangUp() : connect()));
}

/** @param {string} [token] The station answers it with a cookie, which serves from then on. */
export async function connect(token) {
  hangUp();
  try {
    const headers = new Headers(token ? { authorization: `Bearer ${encodeURIComponent(token)}` } : {});
    await request("GET", url(["station"]), { headers, signal: AbortSignal.timeout(SILENCE_MS) });
    listen();
  } catch (error) {
    if (error instanceof Refusal && error.status === UNAUTHORIZED) {
      page.contact = "locked";
      page.complaint = token ? "that is not this station's token" : "";
      changed();
    } else {
      lose(token);
    }
  }
}

function hangUp() {
  events?.close();
  clearTimeout(timer);
}

/** @param {string} [token] */
function lose(token) {
  hangUp();
  page.contact = "lost";
  timer = setTimeout(() => connect(token), RETRY_MS);
  changed();
}

function listen() {
  hangUp();
  timer = setTimeout(lose, SILENCE_MS);
  events = new EventSource(url(["events"]));
  events.onerror = () => lose();
  events.onopen = () => {
    live.monitor = [];
  };
  for (const topic of Object.keys(live)) {
    events.addEventListener(topic, (event) => take(topic, JSON.parse(event.data)));
  }
}

/**
 * @param {string} topic
 * @param {Station & Line[]} data Those two topics are the only ones that are looked into here.
 */
function take(topic, data) {
  Reflect.set(live, topic, topic === "monitor" ? [...live.monitor, ...data].slice(-MAX_LINES) : data);
  if (topic === "station") clockOffset = Date.parse(data.time) - Date.now();
  clearTimeout(timer);
  timer = setTimeout(lose, SILENCE_MS);
  page.contact = "connected";
  changed();
}
