// The station's API, as docs/api.md describes it.

/**
 * @typedef {{ callsign: string, version: string, time: string, tnc: string, is_connected: boolean,
 *   is_stopped: boolean, is_file_server: boolean, bitrate: number, max_file_size: number,
 *   storage_problem: string | null }} Station
 * @typedef {{ id: number, direction: "sent" | "received", peer: string, name: string, size: number, done: number,
 *   in_flight: number, seconds_left: number | null, outbox_id: number | null }} Transfer
 * @typedef {"urgent" | "ordinary" | "bulk"} Priority
 * @typedef {{ delivered_files: number, state: "waiting" | "sending" | "failed" | "cancelled" | "delivered",
 *   error: string | null, next_try: string | null }} Standing
 * @typedef {Standing & { callsign: string }} Recipient
 * @typedef {Standing & { id: number, to: string, via: string, priority: Priority, is_broadcast: boolean,
 *   name: string, files: number, size: number, recipients: Recipient[] }} Entry
 * @typedef {{ name: string, size: number, was_held: boolean, saved_as: string | null, error: string | null }} PastFile
 * @typedef {{ id: number, direction: "sent" | "received", peer: string, name: string, ended: string, seconds: number,
 *   outcome: "delivered" | "sent" | "failed" | "cancelled", error: string | null, files: PastFile[],
 *   more_files: number }} PastTransfer
 * @typedef {{ callsign: string, last_heard: string, via: string, frames: number, is_file_server: boolean }} Heard
 * @typedef {{ callsign: string, start: string, end: string, is_ours: boolean }} Span
 * @typedef {{ id: number, time: string, is_ours: boolean, text: string }} Line
 * @typedef {{ callsign: string, is_asking: boolean, error: string | null, listed: string | null }} Server
 * @typedef {{ path: string, modified: string, size: number | null }} Row
 * @typedef {Server & { is_incomplete: boolean, entries: Row[] }} Listing
 * @typedef {{ name: string, size: number, original_size: number, is_photo: boolean, error: string | null }} DraftFile
 * @typedef {{ files: DraftFile[], size: number, packed: number, seconds: number }} Estimate
 * @typedef {{ is_answered: boolean, round_trip_seconds: number | null, description: string }} Echo
 * @typedef {Record<string, string | number | boolean | null>} Query
 */

export const UNAUTHORIZED = 401;
export const NOT_FOUND = 404;

/** The station has refused a request, and has said why. */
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

/**
 * @param {(string | number)[]} path Its parts, which may hold any character.
 * @param {Query} query Empty values are left out.
 */
export function url(path, query = {}) {
  const given = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return `/api/v1/${path.map(encodeURIComponent).join("/")}?${new URLSearchParams(given)}`;
}

/**
 * @param {string} method
 * @param {string} address From `url`.
 * @param {RequestInit} options
 */
export async function request(method, address, options = {}) {
  const response = await fetch(address, { ...options, method }).catch(() => {
    throw new Error("the station does not answer");
  });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ error: response.statusText }));
  throw new Refusal(response.status, refusal.error);
}

/**
 * @param {string} method
 * @param {string} address
 */
export async function json(method, address) {
  return (await request(method, address)).json();
}
