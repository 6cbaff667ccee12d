// Requests to the station's API, which docs/api.md describes. What it sends is in types.d.ts.

/** @typedef {Record<string, string | number | boolean | null>} Query */

export const UNAUTHORIZED = 401;
export const NOT_FOUND = 404;
export const STOPPED = 409;
export const NO_TNC = 503;
const TOO_LARGE = 413;
const SERVER_ERROR = 500;

/** The station, or a proxy before it, has refused a request, and has said why. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} reason
   */
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

/** No answer has come, so the request may or may not have been carried out. */
export class Unanswered extends Error {
  message = "the station has not answered, so that may not have been done";
}

/** @type {Set<AbortController>} */
const underWay = new Set();

/**
 * The address is relative to the page, which a proxy may serve under any path.
 * @param {(string | number)[]} path Its parts, which may hold any character.
 * @param {Query} query Empty values are left out.
 */
export function url(path, query = {}) {
  const given = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  const address = `api/v1/${path.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`;
  return new URL(".", location.href).pathname + address;
}

/**
 * @param {string} method
 * @param {string} address From `url`.
 * @param {RequestInit & { patience?: number }} options The patience is in milliseconds.
 */
export async function request(method, address, { patience, ...options } = {}) {
  const control = new AbortController();
  const timer = patience && setTimeout(() => control.abort(), patience);
  underWay.add(control);
  const response = await fetch(address, { ...options, method, signal: control.signal }).catch(() => null);
  underWay.delete(control);
  clearTimeout(timer);
  if (response?.ok) return response;
  throw response ? await refusalIn(response) : new Unanswered();
}

/**
 * The station's own refusals are JSON. Anything else is a proxy's.
 * @param {Response} response
 */
async function refusalIn(response) {
  const { status } = response;
  const refusal = await response.json().catch(() => null);
  if (refusal?.error) return new Refusal(status, refusal.error);
  if (status >= SERVER_ERROR) return new Unanswered();
  const what = status === TOO_LARGE ? "a file of this size" : `the request, with status ${status}`;
  return new Refusal(status, `a proxy before the station refuses ${what}`);
}

/** Ends the requests that still wait, which a station that has gone would leave waiting for ever. */
export function abandonRequests() {
  for (const control of underWay) control.abort();
}

/**
 * @param {string} method
 * @param {string} address
 */
export async function json(method, address) {
  return (await request(method, address)).json();
}

/** An `Idempotency-Key`. A page that comes over plain HTTP may not use `crypto.randomUUID`. */
export function newKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
