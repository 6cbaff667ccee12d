// Sending, and being refused, in Firefox. Playwright drives only a Firefox of its own, so these use Puppeteer.

import assert from "node:assert/strict";
import { after, afterEach, before, test } from "node:test";
import puppeteer from "puppeteer-core";
import { find, noise, Site, until } from "./support.js";

const site = new Site();
const here = { number: 1, flags: "--my-callsign N0CALL --save-directory here" };
const there = { number: 2, flags: "--my-callsign W1AW --save-directory there --replace --max-file-size 1k" };
const faults = [];
let browser;
let page;

const shows = (text) => until(text, async () => (await page.evaluate(() => document.body.textContent)).match(text));

async function choose(...files) {
  await page.click('a[href="#send"]');
  await (await page.waitForSelector("input[multiple]")).uploadFile(...files);
}

async function send(callsign) {
  await shows(/About .* on the air/);
  await page.locator('input[placeholder="One or more"]').fill(callsign);
  await page.click("button.primary");
}

before(async () => {
  await site.start(here);
  await site.start(there);
  browser = await puppeteer.launch({ browser: "firefox", executablePath: find("firefox", "firefox-esr") });
  page = await browser.newPage();
  page.on("pageerror", (error) => faults.push(error.stack));
  await page.setViewport({ width: 1100, height: 1000 });
  await page.goto(here.link.href);
  await shows("Listening");
});
afterEach(() => assert.deepEqual(faults.splice(0), []));
after(() => Promise.all([browser?.close(), site.close()]));

test("two files of one name arrive", async () => {
  await choose(site.write("1/image.txt", "one"), site.write("2/image.txt", "two"));
  await send("W1AW");
  await shows("To W1AW · Delivered");
  assert.deepEqual([site.read("there/image.txt"), site.read("there/image_1.txt")].map(String), ["one", "two"]);
});

test("a file that the other station refuses is named, with the reason", async () => {
  await choose(site.write("small.txt", "fits"), site.write("large.bin", noise(2000, "large")));
  await send("W1AW");
  await shows(/The file large.bin: the other station says: the file is over the limit/);
});

test("an upload that is refused before its end shows the refusal, and not a dead station", async () => {
  const refusal = await page.evaluate(async () => {
    const { request, url } = await import("./api.js");
    const body = new Blob([new Uint8Array(50_000_000)]);
    return request("PUT", url(["drafts", 1, "files", "huge.bin"]), { body }).catch((error) => error.message);
  });
  assert.equal(refusal, "there is no such draft");
});
