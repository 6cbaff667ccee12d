// The stop button. It is asked for again and again until the station confirms it, and says so meanwhile.

import { request, url } from "./api.js";
import { connect, freeConnections } from "./contact.js";
import { banner, button, icon } from "./parts.js";
import { changed, live, page } from "./state.js";

/** A station that is there confirms at once. */
const PATIENCE_MS = 2000;
const RETRY_MS = 500;

/** @type {"idle" | "asked" | "unconfirmed"} */
let standing = "idle";

/** Resuming is elsewhere, so that a second press in haste cannot undo the first. */
export function stopButton() {
  const label = standing === "idle" ? "Stop" : "Stopping…";
  return button([icon("stop"), label], stop, { class: "stop", "aria-label": "Stop all transmitting" });
}

export function stopBanner() {
  const text =
    "NOT STOPPED. The station has not confirmed the stop, and may still be transmitting. " +
    "Switch the radio off if it must end now. Still asking…";
  return standing === "unconfirmed" && banner("alarm", text);
}

async function stop() {
  if (standing !== "idle") return;
  standing = "asked";
  while (!(await isConfirmed())) {
    standing = "unconfirmed";
    changed();
    // The browser may have had no connection left for the request.
    freeConnections();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
  if (standing === "unconfirmed") connect();
  standing = "idle";
}

/** The answer waits for the disk, and the event that says the same does not. */
async function isConfirmed() {
  const before = live.station;
  try {
    return await request("POST", url(["stop"]), { patience: PATIENCE_MS });
  } catch {
    return page.contact === "connected" && live.station !== before && live.station?.is_stopped;
  }
}
