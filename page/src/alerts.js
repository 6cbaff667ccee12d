// A sound and a notification when something arrives, for an operator who is not looking.

import { h } from "./dom.js";
import { count, originOf, subject } from "./format.js";
import { checkbox } from "./parts.js";
import { live, page } from "./state.js";

/** @import { InboxFile } from "./types.js" */

const SETTING = `alerts ${location.pathname}`;
/** The pitches in hertz of the two signals. The urgent one is a siren, and unlike a computer's usual sounds. */
const CHIME = [660, 880];
const SIREN = [990, 740, 990, 740, 990, 740];
const TONE_SECONDS = 0.18;
const LOUDNESS = 0.2;
/** The files of a folder come in quick succession, and share one signal. */
const QUIET_MS = 5000;
/** The siren comes again at this interval until what is urgent has been read. */
const REMINDER_MS = 30_000;

/** @type {AudioContext | null} */
let speaker = null;
/** The ID of the latest arrival that is known. What was there when the page opened is no news. */
let latest = /** @type {number | null} */ (null);
let soundedAt = 0;

/** What is urgent and has not been read, the oldest first. */
export function urgent() {
  return live.inbox.filter((file) => file.priority === "urgent" && !file.is_read);
}

export function alertChoice() {
  const toggle = async () => {
    page.isAlert = !page.isAlert;
    sound(CHIME);
    localStorage.setItem(SETTING, page.isAlert ? "on" : "");
    if (page.isAlert) await window.Notification?.requestPermission();
  };
  const isSoundOnly = page.isAlert && window.Notification?.permission !== "granted";
  return [
    checkbox("Sound and notify when a note or a file arrives", page.isAlert, toggle),
    isSoundOnly && h("p.note", {}, "This browser shows no notifications for this page, so there is only the sound."),
  ];
}

/** Whether the browser waits for a touch before it lets the page sound, as it does after a reload. */
export function isMuted() {
  return page.isAlert && speaker?.state !== "running";
}

/** Call it whenever the inbox has changed. */
export function announce() {
  const news = live.inbox.filter(({ id, is_read: isRead }) => latest !== null && id > latest && !isRead);
  latest = Math.max(latest ?? 0, live.inbox.at(-1)?.id ?? 0);
  const first = news.find(({ priority }) => priority === "urgent") ?? news[0];
  if (!page.isAlert || !first) return;
  const isUrgent = first.priority === "urgent";
  if (isUrgent || Date.now() - soundedAt > QUIET_MS) sound(isUrgent ? SIREN : CHIME);
  notify(first, news.length - 1);
}

/**
 * @param {InboxFile} file
 * @param {number} more
 */
function notify(file, more) {
  if (window.Notification?.permission !== "granted") return;
  const isUrgent = file.priority === "urgent";
  const body = subject(file) + (more > 0 ? ` and ${count(more, "other")}` : "");
  // One of the same tag is replaced, so neither a folder nor several tabs make a pile.
  const options = { body, tag: file.folder ?? String(file.id), requireInteraction: isUrgent };
  try {
    new Notification(`${isUrgent ? "URGENT from" : "From"} ${originOf(file)}`, options).onclick = () => focus();
  } catch {
    // Chrome on Android allows none without a service worker, and the sound has to do.
  }
}

/** @param {number[]} pitches */
function sound(pitches) {
  wakeSpeaker();
  if (!speaker || !page.isAlert) return;
  // Tones that were left with a muted speaker would all sound at the next touch.
  if (speaker.state !== "running" && !navigator.userActivation?.isActive) return;
  soundedAt = Date.now();
  const tone = new OscillatorNode(speaker, { type: "triangle" });
  const start = speaker.currentTime;
  for (const [place, pitch] of pitches.entries()) tone.frequency.setValueAtTime(pitch, start + place * TONE_SECONDS);
  tone.connect(new GainNode(speaker, { gain: LOUDNESS })).connect(speaker.destination);
  tone.start();
  tone.stop(start + pitches.length * TONE_SECONDS);
}

function wakeSpeaker() {
  if (!page.isAlert) return;
  speaker ??= new AudioContext();
  speaker.resume();
}

try {
  page.isAlert = Boolean(localStorage.getItem(SETTING));
} catch {
  // A browser that keeps nothing for pages starts with the alerts off.
}
wakeSpeaker();
window.addEventListener("click", wakeSpeaker);
setInterval(() => urgent().length > 0 && sound(SIREN), REMINDER_MS);
