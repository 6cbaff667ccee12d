// The frame around the views: the header with the stop button, the tabs, and the warnings.

import { isMuted, urgent } from "./alerts.js";
import { request, url } from "./api.js";
import { approvalBanner } from "./carried.js";
import * as channel from "./channel.js";
import { connect } from "./contact.js";
import { h, render } from "./dom.js";
import { ago, originOf, sentence, subject, until } from "./format.js";
import * as inbox from "./inbox.js";
import { printedSheet } from "./log.js";
import * as net from "./net.js";
import * as notes from "./notes.js";
import { banner, button, card, field, form, icon } from "./parts.js";
import * as remote from "./remote.js";
import * as send from "./send.js";
import { act, changed, complaint, dismiss, drawWith, live, page } from "./state.js";
import { stopBanner, stopButton } from "./stop.js";
import * as transfers from "./transfers.js";

/** Ages and the plot move on even while nothing happens. */
const TICK_MS = 1000;
/** A namesake that has been silent for so many seconds has probably changed its address. */
const NAMESAKE_SECONDS = 3600;
const TABS = /** @type {const} */ ([
  { name: "send", label: "Send", view: send.view },
  { name: "notes", label: "Notes", view: notes.view },
  { name: "transfers", label: "Transfers", view: transfers.view },
  { name: "inbox", label: "Inbox", view: inbox.view },
  { name: "net", label: "Net", view: net.view },
  { name: "remote", label: "Remote", view: remote.view },
  { name: "channel", label: "Channel", view: channel.view },
]);

const root = /** @type {HTMLElement} */ (document.getElementById("page"));
const login = { token: "" };

function draw() {
  const tab = TABS.find(({ name }) => location.hash.split("/")[0] === `#${name}`) ?? TABS[0];
  const isLocked = page.contact === "locked";
  const unread = notes.unread() + inbox.unread();
  const news = urgent().length > 0 ? "URGENT · " : page.isAlert && unread > 0 ? `(${unread}) ` : "";
  document.title = live.station ? `${news}${tab.label} · ${live.station.callsign} · kissferry` : "kissferry";
  render(root, [
    h("div.top", {}, header(tab.name), h("div.banners", { role: "alert" }, banners(tab.name))),
    h(
      "main",
      { key: isLocked || tab.name, inert: page.contact === "lost" },
      isLocked ? lock() : live.station && tab.view(),
    ),
    printedSheet(),
  ]);
}

/** @param {string} current */
function header(current) {
  const isLocked = page.contact === "locked";
  const [tone, words] = condition();
  const identity = h(
    "div.who",
    {},
    h("img", { src: "icon.svg", alt: "" }),
    h("div", {}, h("h1", {}, live.station?.callsign ?? "kissferry"), h(`p.condition.${tone}`, {}, words)),
  );
  return h("header", {}, identity, !isLocked && [tabs(current), stopButton()]);
}

/** @returns {[tone: string, words: string]} */
function condition() {
  if (page.contact === "locked") return ["plain", "Locked"];
  if (page.contact === "lost") return ["bad", "Out of reach"];
  if (!live.station) return ["plain", "Connecting"];
  if (live.station.is_stopped) return ["caution", "Stopped"];
  if (!live.station.is_connected) return ["bad", "No TNC"];
  return transfers.condition();
}

/** @param {string} current */
function tabs(current) {
  /** @type {Record<string, number>} */
  const counts = { notes: notes.unread(), transfers: transfers.unfinished(), inbox: inbox.unread() };
  const links = TABS.map(({ name, label }) =>
    h(
      "a",
      { href: `#${name}`, "aria-current": name === current && "page" },
      icon(name),
      h("span", {}, label),
      Boolean(counts[name]) && h("span.count", {}, String(counts[name])),
    ),
  );
  return h("nav.tabs", { "aria-label": "Views" }, links);
}

/** @param {string} current */
function banners(current) {
  const station = page.contact === "connected" ? live.station : null;
  const resume = button([icon("play"), "Resume"], () => request("POST", url(["resume"])));
  const close = button(icon("cross"), dismiss, { class: "quiet", "aria-label": "Dismiss" });
  const obstacle = page.obstacle && `${sentence(page.obstacle)} `;
  const failure = complaint();
  return [
    stopBanner(),
    urgentBanner(),
    page.contact === "lost" &&
      banner("bad", `Contact with the station is lost, and it may still be transmitting. ${obstacle}Trying again…`),
    station?.is_stopped &&
      banner("caution", "Transmitting is stopped. The TNC may finish what it already holds.", resume),
    station?.is_connected === false && banner("bad", `The TNC at ${station.tnc} does not answer. Trying again…`),
    station?.storage_problem && banner("bad", sentence(station.storage_problem)),
    station?.contacts_problem && banner("bad", sentence(station.contacts_problem)),
    station?.namesake_heard &&
      until(station.namesake_heard) > -NAMESAKE_SECONDS &&
      banner(
        "bad",
        `Another station was heard as ${station.callsign} ${ago(station.namesake_heard)}, and may take this one's files. ` +
          "Only six characters go on the air, so give each station its own address.",
      ),
    station && current !== "transfers" && approvalBanner(),
    isMuted() && banner("caution", "Touch the page once, so that the browser lets it sound."),
    failure && banner("bad", sentence(failure), close),
  ];
}

/** It stays on every view until the operator has answered it or seen it. */
function urgentBanner() {
  const all = urgent();
  const [first] = all;
  if (!first) return null;
  const together = all.filter((file) => file === first || (file.folder && file.folder === first.folder));
  const more = all.length > 1 ? ` (and ${all.length - 1} more)` : "";
  const open = () => {
    location.hash = first.note ? "notes" : "inbox";
    return notes.markRead(together);
  };
  const reply = first.note && button("Reply", () => notes.reply(first.from, [...first.through].reverse(), together));
  const actions = h("div.actions", {}, reply, button("Read", open));
  return banner("alarm", `URGENT from ${originOf(first)}${more}: ${subject(first)}`, actions);
}

function lock() {
  const unlock = () => connect(login.token.trim().split("#token=").pop());
  return card(
    "This station needs its token",
    h("p.note", {}, "Open the link that the station printed when it started, or paste it here."),
    form(unlock, field("Link or token", login, "token", { required: true }), h("button.primary", {}, "Unlock")),
  );
}

/** Takes a token out of the address, so that it is not left on the screen. */
function takeToken() {
  const token = location.hash.match(/^#token=(.*)/)?.[1];
  if (token !== undefined) history.replaceState(null, "", location.pathname);
  return token;
}

window.addEventListener("hashchange", () => {
  const token = takeToken();
  act(() => token && connect(token));
  scrollTo(0, 0);
});
// Anywhere on the page, since a browser would leave it for a file that just misses the box.
window.addEventListener("dragover", (event) => event.preventDefault());
window.addEventListener("drop", (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  send.takeDrop(event.dataTransfer);
});
setInterval(changed, TICK_MS);
drawWith(draw);
act(() => connect(takeToken()));
