// Store and forward: an originator, a relay whose operator approves each message, and a recipient.
// Each test goes on from the one before.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, afterEach, before, test } from "node:test";
import { card, choose, go, inspect, launchChromium, openPage, press, Site, send, until } from "./support.js";

const NOTE = "The bridge is <b>closed</b>.";
const ADVERT = "Radios for sale";

const origin = { number: 1, flags: "--my-callsign N0CALL --save-directory origin --contacts origin.csv" };
const relay = {
  number: 2,
  flags: "--my-callsign W1AW --save-directory relay --contacts relay.csv --relay-callsigns * --relay-approval",
};
const recipient = { number: 3, flags: "--my-callsign K2DEF --save-directory recipient" };
const site = new Site(3);
const faults = [];
let browser;

const rowOf = ({ page }, title, text) => card(page, title).getByRole("listitem").filter({ hasText: text });

async function section({ page }, name) {
  await go(page, "Net");
  await page.getByRole("link", { name, exact: true }).click();
}

/** The rows of the station's ICS 309 that have the note. */
async function printedNotes(station) {
  const { page } = station;
  await section(station, "Log");
  await page.evaluate(() => {
    window.print = () => {};
  });
  await page.getByText("Print an ICS 309").click();
  await press(page, "Print");
  await page.locator(".sheet").waitFor({ state: "attached" });
  const rows = await page.locator(".sheet tr").filter({ hasText: NOTE }).allTextContents();
  if (process.env.SCREENSHOTS) {
    await page.pdf({ path: path.join(process.env.SCREENSHOTS, `relay-ics-309-${station.number}.pdf`) });
  }
  await page.evaluate(() => window.dispatchEvent(new Event("afterprint")));
  return rows;
}

before(async () => {
  site.write("origin.csv", "name,callsign\nShelter,K2DEF\n");
  site.write("relay.csv", "name,callsign\nControl,N0CALL\nShelter,K2DEF\n");
  browser = await launchChromium();
  const open = async (station) => {
    await site.start(station);
    station.page = await openPage(browser, station.link.href, faults);
  };
  await Promise.all([origin, relay, recipient].map(open));
});
afterEach(() => assert.deepEqual(faults.splice(0), []));
after(() => Promise.all([browser?.close(), site.close()]));

test("a file and a note are left with the relay, and do not look delivered", async () => {
  const { page } = origin;
  await choose(page, site.write("advert.txt", ADVERT));
  await page.getByLabel("Through").fill("w1aw");
  await page.getByText("Via or Through?").click();
  await inspect(page, "relay-send");
  await send(page, "Shelter");

  await section(origin, "Roster");
  await press(page, "Edit Shelter");
  await page.getByLabel("Through").fill("w1aw");
  await inspect(page, "relay-roster");
  await press(page, "Save");
  await page.getByText("Through W1AW").waitFor();
  await go(page, "Notes");
  await page.getByLabel("To", { exact: true }).fill("Shelter");
  await page.getByRole("textbox", { name: "Note" }).fill(NOTE);
  await press(page, "Send");
  await page.getByText("Left with W1AW; no receipt has come yet.").waitFor();
  assert.equal(await page.locator(".bubble").count(), 1);
  assert.equal(await page.locator("main .good").count(), 0);
  await inspect(page, "relay-note-left");

  await go(page, "Transfers");
  await until("both", async () => (await rowOf(origin, "Outbox", "Left with W1AW").count()) === 2);
  assert.deepEqual(await rowOf(origin, "Outbox", NOTE).getByRole("button").allInnerTexts(), ["Retry", "Remove"]);
  assert.doesNotMatch(await page.locator("main").innerText(), /delivered|arrived/i);
  await inspect(page, "relay-left");
  assert.match((await printedNotes(origin)).join(), /Left with W1AW · No receipt/);
});

test("the relay's operator looks at both, deletes one and approves the other", async () => {
  const { page } = relay;
  await page.getByRole("alert").getByText("This relay holds 2 messages").waitFor();
  await inspect(page, "relay-banner");
  await page.getByRole("link", { name: "Review" }).click();
  await rowOf(relay, "Carried for others", NOTE).getByText("From Control (N0CALL) to Shelter (K2DEF)").waitFor();
  await press(page, "Files of advert.txt");
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByLabel("Download advert.txt").click()]);
  assert.equal(fs.readFileSync(await download.path(), "utf8"), ADVERT);
  await inspect(page, "relay-held");

  // While the relay is stopped, the receipt stays to be seen.
  await press(page, "Stop all transmitting");
  await press(page, "Delete advert.txt");
  await rowOf(relay, "Carried for others", "The receipt for advert.txt")
    .getByText(/its operator has deleted it/)
    .waitFor();
  await inspect(page, "relay-receipt");
  await press(page, "Resume");
  await press(page, `Approve “${NOTE}”`);
  await card(page, "Carried for others").waitFor({ state: "detached" });
  await inspect(page, "relay-history");

  await go(page, "Notes");
  await page.getByText("Notes will appear here").waitFor();
  await section(relay, "Stations");
  await card(page, "Who has reported").waitFor();
  assert.equal(await rowOf(relay, "Who has reported", /Nothing received.*Nothing sent lately/).count(), 2);
  await section(relay, "Log");
  await page.getByText("Carried, outgoing").first().waitFor();
  await inspect(page, "relay-log");
});

test("the recipient sees the origin, and its answer is to go back through the relay", async () => {
  const { page } = recipient;
  await go(page, "Notes");
  await page.getByRole("listitem", { name: "N0CALL" }).getByText("Through W1AW").waitFor();
  await press(page, "Reply to N0CALL");
  await until("the way back", async () => (await page.getByLabel("Through").inputValue()) === "W1AW");
  await inspect(page, "relay-reply");
  await go(page, "Transfers");
  await rowOf(recipient, "History", NOTE).getByText("From N0CALL through W1AW").waitFor();
  assert.equal(site.has("recipient/advert.txt"), false);
});

test("the originator learns what has become of each, and the note stays one message", async () => {
  const { page } = origin;
  await go(page, "Transfers");
  await rowOf(origin, "Outbox", "advert.txt")
    .getByText(/its operator has deleted it/)
    .waitFor();
  await inspect(page, "relay-settled");
  await go(page, "Notes");
  await page.getByText("Through W1AW · Delivered").waitFor();
  assert.equal(await page.locator(".bubble").count(), 1);
  const printed = await printedNotes(origin);
  assert.equal(printed.length, 1);
  assert.match(printed[0], /Delivery confirmed.*Through W1AW/);
  await inspect(page, "relay-log-settled");
});
