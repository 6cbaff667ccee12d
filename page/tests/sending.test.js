// Sending, and being refused, in Chromium.

import assert from "node:assert/strict";
import { after, afterEach, before, test } from "node:test";
import { card, choose, go, launchChromium, noise, openPage, photo, press, Site, send, until } from "./support.js";

const here = { number: 1, flags: "--my-callsign N0CALL --save-directory here --max-file-size 150k" };
const there = { number: 2, flags: "--my-callsign W1AW --save-directory there --replace --max-file-size 1k" };
const faults = [];
const site = new Site();
let browser;
let page;

before(async () => {
  await site.start(here);
  await site.start(there);
  browser = await launchChromium();
  page = await openPage(browser, here.link.href, faults);
});
afterEach(() => assert.deepEqual(faults.splice(0), []));
after(() => Promise.all([browser?.close(), site.close()]));

test("files of one name all arrive, and one that is chosen twice goes once", async () => {
  const [first, second] = [site.write("1/image.txt", "one"), site.write("2/image.txt", "two")];
  await choose(page, [first, second]);
  await choose(page, [second, site.write("a|b.txt", "bar"), site.write("a_b.txt", "line")]);
  await page.getByText("Goes as a_b_1.txt").waitFor();
  await send(page);
  await card(page, "History").getByText("4 files").waitFor();
  const arrived = ["image.txt", "image_1.txt", "a_b.txt", "a_b_1.txt"].map((it) => String(site.read(`there/${it}`)));
  assert.deepEqual(arrived, ["one", "two", "bar", "line"]);
});

test("a file that the other station refuses is named, with the reason", async () => {
  await choose(page, [site.write("small.txt", "fits"), site.write("large.bin", noise(2000, "large"))]);
  await send(page);
  await card(page, "Outbox")
    .getByText(/The file large.bin: the other station says: the file is over the limit/)
    .waitFor();
});

test("a photo over the station's limit can be shrunk, and of a HEIC the page says how to get a JPEG", async () => {
  const withFilm = Buffer.concat([await photo(page), noise(150_000, "film")]);
  const heic = Buffer.concat([Buffer.from("\0\0\0\x18ftypheic"), noise(140_000, "heic")]);
  await choose(page, [site.write("large.jpg", withFilm), site.write("phone.heic", heic)]);
  await page.getByText(/It is over this station's limit of .*, so it must be shrunk/).waitFor();
  await page.getByText(/It goes at its full size, since kissferry cannot read HEIC pictures; export it/).waitFor();
  await press(page, "30 s");
  await page.getByText("shrunk to").waitFor();
  await page.getByText(/Cannot shrink it: kissferry cannot read HEIC/).waitFor();
  await press(page, "Remove all");
});

test("the first click after typing in Via counts, and a mistake there is refused", async () => {
  await choose(page, site.write("routed.txt", "text"));
  await page.getByLabel("Station", { exact: true }).fill("K1ABC");
  await page.getByLabel("Via").fill("NOT A PATH");
  await page.getByLabel("Via").blur();
  await page.getByText(/A parameter is wrong/).waitFor();
  await page.getByLabel("Via").fill("");
  await page.getByLabel("Via").blur();
  await page.getByText(/About .* on the air/).waitFor();
  await page.getByLabel("Via").pressSequentially("RELAY");
  await page.getByRole("button", { name: "Send", exact: true }).scrollIntoViewIfNeeded();
  await page.getByRole("button", { name: "Send", exact: true }).click({ delay: 300, force: true });
  await until("the entry", async () => {
    const outbox = await (await fetch(`${here.link.origin}/api/v1/outbox`)).json();
    return outbox.some(({ via }) => via === "RELAY");
  });
  await go(page, "Transfers");
  await press(page, "Cancel routed.txt");
});
