// Keeping `live` up to date by the station's events.
//
// A browser opens only six connections to a server, and Stop needs one of them. So of all its tabs only the one that
// was shown last has a stream, and it passes the events on to the others. A hidden tab has one only if it is to
// sound at arrivals.

import { announce } from "./alerts.js";
import { abandonRequests, Refusal, request, UNAUTHORIZED, url } from "./api.js";
import { changed, live, page } from "./state.js";

/** @typedef {{ is_whole: boolean, changed: { id: number }[], removed: number[] }} Changes */

/** The station speaks every five seconds, so two misses mean that it has gone. */
const SILENCE_MS = 12_000;
const RETRY_MS = 2000;
/** When the stream is given up, the other tabs wait at random for up to this long, so that only one takes it over. */
const TAKE_OVER_MS = 500;

const MAKE_ROOM = "make room";

const otherTabs = "BroadcastChannel" in window ? new BroadcastChannel(url([])) : null;
/** @type {EventSource | null} */
let stream = null;
/** Tells the latest stream of any tab from those before it. */
let latest = 0;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let timer;

/** @param {string} [token] The station answers it with a cookie, which serves from then on. */
export async function connect(token) {
  hangUp();
  try {
    const headers = new Headers(token ? { authorization: `Bearer ${encodeURIComponent(token)}` } : {});
    await request("GET", url(["station"]), { headers, patience: SILENCE_MS });
    if (isWatching()) listen();
  } catch (error) {
    if (error instanceof Refusal && error.status === UNAUTHORIZED) {
      page.contact = "locked";
      changed();
      if (token) throw new Refusal(UNAUTHORIZED, "that is not this station's token");
    } else {
      if (page.contact === "lost") abandonRequests();
      lose(error instanceof Refusal ? error.message : "", token);
    }
  }
}

/** Frees the connections of all the tabs, for the stop button. */
export function freeConnections() {
  hangUp();
  abandonRequests();
  otherTabs?.postMessage(MAKE_ROOM);
}

function isWatching() {
  return !document.hidden || page.isAlert;
}

function hangUp() {
  clearTimeout(timer);
  if (stream) otherTabs?.postMessage({ number: latest });
  stream?.close();
  stream = null;
}

/**
 * @param {() => unknown} action
 * @param {number} delay
 */
function whileWatching(action, delay) {
  clearTimeout(timer);
  if (isWatching()) timer = setTimeout(action, delay);
}

/**
 * @param {string} obstacle
 * @param {string} [token]
 */
function lose(obstacle, token) {
  hangUp();
  Object.assign(page, { contact: "lost", obstacle });
  whileWatching(() => connect(token).catch(() => {}), RETRY_MS);
  changed();
}

function listen() {
  stream?.close();
  const number = Math.max(latest + 1, Date.now()) + Math.random();
  let obstacle = "the station answers, but sends no events; too many pages may be open, or a proxy holds them back";
  latest = number;
  stream = new EventSource(url(["events"], { changes: true }));
  stream.onerror = () => lose(obstacle);
  whileWatching(() => lose(obstacle), SILENCE_MS);
  for (const topic of Object.keys(live)) {
    stream.addEventListener(topic, ({ data }) => {
      obstacle = "";
      take(topic, data);
      otherTabs?.postMessage({ number, topic, data });
      whileWatching(() => lose(obstacle), SILENCE_MS);
    });
  }
}

/** @param {{ number: number, topic?: string, data: string }} message No topic means a hang-up. */
function takeFromOtherTab({ number, topic, data }) {
  if (number < latest) return;
  latest = number;
  stream?.close();
  stream = null;
  if (topic) take(topic, data);
  whileWatching(() => connect(), topic ? SILENCE_MS + TAKE_OVER_MS : Math.random() * TAKE_OVER_MS);
}

/**
 * @param {string} topic
 * @param {string} text
 */
function take(topic, text) {
  const data = JSON.parse(text);
  Reflect.set(live, topic, "is_whole" in data ? patch(Reflect.get(live, topic), data) : data);
  if (topic === "station") page.clockOffset = Date.parse(data.time) - Date.now();
  if (topic === "inbox") announce();
  page.contact = "connected";
  changed();
}

/**
 * @param {{ id: number }[]} rows
 * @param {Changes} changes
 */
function patch(rows, { is_whole: isWhole, changed: news, removed }) {
  const byId = new Map([...(isWhole ? [] : rows), ...news].map((row) => [row.id, row]));
  for (const id of removed) byId.delete(id);
  return [...byId.values()].sort((a, b) => a.id - b.id);
}

otherTabs?.addEventListener("message", ({ data }) => (data === MAKE_ROOM ? abandonRequests() : takeFromOtherTab(data)));
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) connect();
  else if (!page.isAlert) hangUp();
});
