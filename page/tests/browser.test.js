// Chromium drives two stations. Each test goes on from the one before.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { after, afterEach, before, test } from "node:test";
import {
  card,
  choose,
  go,
  inspect,
  launchChromium,
  noise,
  openPage,
  photo,
  press,
  Site,
  send,
  until,
} from "./support.js";

const HOSTILE_NAME = "<img src=x onerror=alert(1)>.txt";
const HOSTILE_TEXT = "<script>alert(2)</script>";
const VIEWS = ["Send", "Notes", "Transfers", "Inbox", "Net", "Remote", "Channel"];

const site = new Site();
const faults = [];
let browser;
const here = { number: 1, flags: "--my-callsign N0CALL --save-directory here" };
// A further name makes it ask for a token.
const there = {
  number: 2,
  flags: `--my-callsign W1AW --save-directory there --accept-broadcast
    --serve-directory served --put-callsigns N0CALL --web-host shack`,
};

async function inspectViews(page, state) {
  for (const view of VIEWS) {
    await go(page, view);
    await inspect(page, `${state}-${view}`);
  }
}

before(async () => {
  site.write("served/bulletin.txt", "The net meets on Tuesday.\n");
  site.write("served/forms/check-in.txt", "Callsign:\n");
  browser = await launchChromium();
  await site.start(here);
  here.page = await openPage(browser, here.link.href, faults);
});

afterEach(() => assert.deepEqual(faults.splice(0), []));

after(async () => {
  await Promise.all([browser?.close(), site.close()]);
});

test("a new station has every view", async () => {
  await here.page.getByText("Listening").waitFor();
  await inspectViews(here.page, "empty");
});

test("a page without the token is locked, until it is given the link", async () => {
  await site.start(there);
  there.page = await openPage(browser, there.link.origin, faults);
  await there.page.getByLabel("Link or token").fill("a guess");
  await press(there.page, "Unlock");
  await there.page.getByText("not this station's token").waitFor();
  await inspect(there.page, "locked");
  await there.page.goto(there.link.href);
  await there.page.getByRole("heading", { name: "W1AW" }).waitFor();
  assert.doesNotMatch(there.page.url(), /token/);
});

test("a folder arrives, without its hidden file and the one that was taken out", async () => {
  for (const name of ["a.txt", "deep/b.txt", "unwanted.txt", ".hidden"]) site.write(`reports/${name}`, name);
  await choose(here.page, path.join(site.home, "reports"), "Choose a folder");
  await press(here.page, "Remove reports/unwanted.txt");
  await here.page.getByText("2 files").waitFor();
  await send(here.page);
  await card(here.page, "History").getByText("reports (2 files)").waitFor();
  const arrived = fs.readdirSync(path.join(site.home, "there/reports"), { recursive: true });
  assert.deepEqual(arrived.filter((name) => name.endsWith(".txt") || name === ".hidden").sort(), [
    "a.txt",
    "deep/b.txt",
  ]);
});

test("a photo arrives as its preview showed it", async () => {
  await choose(here.page, site.write("site.jpg", await photo(here.page)));
  await press(here.page, "30 s");
  await here.page.getByText("shrunk to").waitFor();
  await here.page.getByLabel("Keep where and when it was taken").check();
  await here.page.getByText("There is no location in site.jpg").waitFor();
  const source = await card(here.page, "Photo size").getByRole("img").getAttribute("src");
  const preview = await (await here.page.request.get(here.link.origin + source)).body();
  await inspect(here.page, "photo");
  await send(here.page);
  assert.ok(preview.length < site.read("site.jpg").length && preview.equals(await site.arrival("there/site.jpg")));
  await go(there.page, "Inbox");
  await press(there.page, "Preview site.jpg");
  await until("the picture", () => there.page.getByAltText("site.jpg").evaluate((image) => image.naturalWidth));
});

test("a hostile name and its content stay text, and the file can be downloaded", async () => {
  await choose(here.page, site.write(HOSTILE_NAME, HOSTILE_TEXT));
  await here.page.getByText(HOSTILE_NAME).waitFor();
  await send(here.page);
  await press(there.page, `Preview ${HOSTILE_NAME}`);
  await there.page.getByText(HOSTILE_TEXT).waitFor();
  await inspect(there.page, "previews");
  const download = there.page.waitForEvent("download");
  await there.page.getByRole("link", { name: `Download ${HOSTILE_NAME}` }).click();
  assert.equal(fs.readFileSync(await (await download).path(), "utf8"), HOSTILE_TEXT);
});

test("a server is browsed, fetched from and uploaded to", async () => {
  await go(here.page, "Remote");
  await press(here.page, "W1AW");
  await press(here.page, "Ask for listing");
  await here.page.getByText("This listing came just now").waitFor();
  await press(here.page, "forms");
  await press(here.page, "Fetch check-in.txt");
  assert.equal(String(await site.arrival("here/check-in.txt")), "Callsign:\n");
  await here.page.getByRole("navigation", { name: "Folders" }).getByText("W1AW").click();
  await press(here.page, "Upload here");
  await choose(here.page, site.write("upload.txt", "mine"));
  await send(here.page);
  assert.equal(String(await site.arrival("there/upload.txt")), "mine");
});

test("a station answers a ping", async () => {
  await go(here.page, "Channel");
  await press(here.page, "Ping W1AW");
  await here.page.getByText(/Answered in .*, just now/).waitFor();
});

test("a transfer is cancelled, and then tried again", async () => {
  await choose(here.page, site.write("long.bin", noise(100_000, "long")));
  await send(here.page);
  await here.page.getByText(/ left$/).waitFor();
  await inspect(here.page, "progress");
  await press(here.page, "Cancel long.bin");
  await card(here.page, "Outbox").getByText("Cancelled").waitFor();
  assert.ok(!site.has("there/long.bin"));
  await press(here.page, "Retry long.bin");
  await inspectViews(here.page, "busy");
  assert.ok((await site.arrival("there/long.bin")).equals(site.read("long.bin")));
  await go(here.page, "Transfers");
  await here.page.getByText("Nothing is being sent").waitFor();
});

test("files go to several stations, and the outbox shows who has them", async () => {
  await choose(here.page, site.write("plan.txt", "Meet at the school."));
  const stations = here.page.getByLabel("Station", { exact: true });
  await stations.fill("k1abc");
  await here.page.locator('[aria-pressed="false"]', { hasText: "W1AW" }).click();
  await until("both stations", async () => (await stations.inputValue()) === "K1ABC, W1AW");
  await press(here.page, "Urgent");
  await inspect(here.page, "group-choice");
  await press(here.page, "Send");
  const outbox = card(here.page, "Outbox");
  await outbox.getByText("Urgent · 1 of 2 stations has it").waitFor();
  await outbox.getByText("W1AW · Delivered").waitFor();
  await outbox.getByText("K1ABC · Sending").waitFor();
  assert.equal(String(site.read("there/plan.txt")), "Meet at the school.");
  await inspect(here.page, "group");
  await outbox.getByRole("button", { name: "Cancel plan.txt" }).click();
  await outbox.getByText("K1ABC · Cancelled").waitFor();
  await press(here.page, "Remove plan.txt");
  await outbox.waitFor({ state: "detached" });
});

test("a broadcast is shown as sent, and not as delivered", async () => {
  await choose(here.page, site.write("news.txt", "The net is closed."));
  await here.page.getByLabel("Broadcast to whoever listens").check();
  await here.page.getByText("you will not know who has it").waitFor();
  await inspect(here.page, "broadcast");
  await press(here.page, "Send");
  await card(here.page, "History").getByText("To QST · Sent as a broadcast, with no receipts").waitFor();
  assert.equal(String(await site.arrival("there/news.txt")), "The net is closed.");
});

test("the stop button and a full outbox outlast kill -9, and the page says when it has lost the station", async () => {
  const names = ["first", "second", "third"];
  await press(here.page, "Stop all transmitting");
  for (const name of names) {
    await choose(here.page, site.write(name, noise(3000, name)));
    await send(here.page);
  }
  await here.program.kill();
  await here.page.getByText("Contact with the station is lost").waitFor();
  await inspect(here.page, "lost");
  await site.start(here);
  await card(here.page, "Outbox").getByText("third").waitFor();
  await here.page.getByRole("button", { name: "Resume" }).waitFor();
  await inspect(here.page, "stopped");
  assert.ok(!site.has("there/first"));
  await press(here.page, "Resume");
  await card(there.page, "Received").getByText("third").waitFor();
  const latest = await card(there.page, "Received").locator(".name").allTextContents();
  assert.deepEqual(latest.slice(0, 3).reverse(), names);
});

test("a refusal and a lost TNC are shown", async () => {
  await go(here.page, "Remote");
  await here.page.getByLabel("Server", { exact: true }).fill("N0CALL");
  await press(here.page, "Ask for listing");
  await here.page.getByText("N0CALL is this station").waitFor();
  await fetch(`${here.link.origin}/api/v1/send/W1AW/refused.txt?directory=/missing`, { method: "PUT", body: "x" });
  await go(here.page, "Transfers");
  await card(here.page, "Outbox").getByText("Failed").first().waitFor();
  await site.simulator.kill();
  await here.page.getByText("No TNC").waitFor();
  await inspectViews(here.page, "failing");
});
