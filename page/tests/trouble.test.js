// Chromium, with things going wrong. Each test goes on from the one before.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import net from "node:net";
import path from "node:path";
import { after, afterEach, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import {
  card,
  choose,
  find,
  go,
  inspect,
  launchChromium,
  noise,
  openPage,
  Program,
  press,
  Site,
  send,
  until,
} from "./support.js";

const site = new Site();
const here = { number: 1, flags: "--my-callsign N0CALL --save-directory here" };
const there = { number: 2, flags: "--my-callsign W1AW --save-directory there --serve-directory served" };
const faults = [];
let browser;
let tabs;
let page;

const ask = (method, path, body, station = here) => fetch(`${station.link.origin}/api/v1/${path}`, { method, body });
const get = async (path) => (await ask("GET", path)).json();

async function emptyOutbox() {
  for (const { id } of await get("outbox")) await ask("DELETE", `outbox/${id}`);
}

before(async () => {
  site.write("served/bulletin.txt", "The net meets on Tuesday.\n");
  await site.start(here);
  await site.start(there);
  browser = await launchChromium();
  tabs = await browser.newContext();
  // Safari before 16 lacks this.
  await tabs.addInitScript(() => Reflect.deleteProperty(AbortSignal, "timeout"));
  await tabs.addCookies([{ name: "other", value: "José", url: here.link.origin }]);
  page = await openPage(tabs, here.link.href, faults);
});
afterEach(() => assert.deepEqual(faults.splice(0), []));
after(() => Promise.all([browser?.close(), site.close()]));

test("an entry for an absent station says why nothing happens, and so does the one behind it", async () => {
  await ask("PUT", "send/K2DEF/plan.txt", "text");
  await ask("PUT", "send/K2DEF/map.txt", "text");
  await go(page, "Transfers");
  await card(page, "Now")
    .getByText(/^No answer from K2DEF to try \d: /)
    .waitFor();
  await card(page, "Outbox").getByText("Waiting behind plan.txt.").waitFor();
  await page.locator("header").getByText("No answer").waitFor();
  await inspect(page, "absent");
});

test("a second tap hits neither the entry that has moved up nor the button that has come", async () => {
  await ask("POST", "stop");
  await ask("PUT", "send/K2DEF/third.txt", "text");
  const tapTwice = async (name) => {
    const target = card(page, "Outbox").getByRole("button", { name, exact: true });
    await target.click({ trial: true });
    const { x, y } = await target.boundingBox();
    await page.mouse.click(x + 9, y + 9);
    await target.waitFor({ state: "detached" });
    await page.mouse.click(x + 9, y + 9);
    await sleep(1000);
    return (await get("outbox")).map(({ name, state }) => `${name} ${state}`);
  };
  await page.getByRole("button", { name: "Resume" }).waitFor();
  await card(page, "Outbox").getByText("third.txt").waitFor();
  assert.deepEqual(await tapTwice("Cancel plan.txt"), ["plan.txt cancelled", "map.txt waiting", "third.txt waiting"]);
  assert.deepEqual(await tapTwice("Remove plan.txt"), ["map.txt waiting", "third.txt waiting"]);
  await emptyOutbox();
});

test("a request whose answer is lost is not queued twice", async () => {
  await choose(page, site.write("once.txt", "text"));
  await page.route("**/queue?*", async (route) => (await route.fetch()) && route.abort(), { times: 1 });
  await page.getByLabel("Station", { exact: true }).fill("W1AW");
  await press(page, "Send");
  await page.getByText("these may be queued already").waitFor();
  await inspect(page, "doubtful");
  await send(page);
  assert.equal((await get("outbox")).length, 1);

  await choose(page, site.write("twice.txt", "text"));
  await page.route("**/queue?*", async (route) => (await route.fetch()) && route.abort(), { times: 1 });
  await press(page, "Send");
  await page.getByText("these may be queued already").waitFor();
  await press(page, "Bulk");
  await press(page, "Send");
  await page.getByText("had been queued after all").waitFor();
  assert.equal((await get("outbox")).length, 2);
  await emptyOutbox();
});

test("a banner goes with its cause", async () => {
  await go(page, "Channel");
  await page.getByLabel("Callsign").fill("k9xyz");
  await press(page, "Ping");
  await page.getByText("Transmitting is stopped.", { exact: true }).waitFor();
  await ask("POST", "resume");
  await page.locator(".banner").first().waitFor({ state: "detached" });
});

test("a station that has not been heard can be pinged, and the speed says how it is known", async () => {
  await press(page, "Ping");
  await page.getByText(/^No answer, just now: /).waitFor();
  await page.getByText("38400 bit/s, given").waitFor();
  await inspect(page, "ping");
});

test("a file that has changed since it was chosen is not blamed on the station", async () => {
  const file = site.write("draft.txt", "old");
  await choose(page, file);
  fs.writeFileSync(file, "newer");
  fs.utimesSync(file, 1, 1);
  await page.getByLabel("Station", { exact: true }).fill("W1AW");
  await press(page, "Send");
  await page.getByText("draft.txt has changed or gone since you chose it").waitFor();
  await press(page, "Remove draft.txt");
  await page.getByLabel("Choose files").setInputFiles(file);
  await card(page, "To").getByText("1 file · 5 B").waitFor();
  await send(page);
  assert.equal(String(await site.arrival("there/draft.txt")), "newer");
});

test("a fetch that has failed says why, and can be tried again", async () => {
  await go(page, "Remote");
  await page.getByLabel("Server", { exact: true }).fill("W1AW");
  await press(page, "Ask for listing");
  await page.getByText("This listing came just now").waitFor();
  fs.rmSync(path.join(site.home, "served/bulletin.txt"));
  await press(page, "Fetch bulletin.txt");
  await card(page, "File server").getByText("CANNOT FIND/READ FILE").waitFor();
  await inspect(page, "fetch-failed");
  site.write("served/bulletin.txt", "It is back.");
  await press(page, "Retry bulletin.txt");
  await page.getByText("Fetched to the inbox just now").waitFor();
});

test("the inbox marks what is unread, reads any usual text, says where a preview is cut, and gives a folder", async () => {
  const files = {
    "old.txt": Buffer.from("Caf\xe9 at 5\xb0", "latin1"),
    "wide.txt": Buffer.from("\ufeffGrüße", "utf16le"),
    "long.txt": "A line of a log.\n".repeat(2000),
  };
  const { id } = await (await ask("POST", "drafts", null, there)).json();
  for (const [name, body] of Object.entries(files)) await ask("PUT", `drafts/${id}/files/logs/${name}`, body, there);
  await ask("POST", `drafts/${id}/queue?to=N0CALL`, null, there);
  await go(page, "Inbox");
  await page.getByText("4 unread").waitFor();
  for (const name of Object.keys(files)) await press(page, `Preview logs/${name}`);
  for (const text of ["Café at 5°", "Grüße", "This is only the start of its 34.0 kB", "1 unread"]) {
    await page.getByText(text).waitFor();
  }
  await inspect(page, "inbox");
  const download = page.waitForEvent("download");
  await page.getByRole("link", { name: "Download logs", exact: true }).click();
  assert.equal((await download).suggestedFilename(), "logs.zip");
  execFileSync(find("unzip"), ["-q", await (await download).path(), "-d", path.join(site.home, "unzipped")]);
  for (const [name, body] of Object.entries(files))
    assert.ok(site.read(`unzipped/logs/${name}`).equals(Buffer.from(body)));
  await press(page, "Mark all as read");
  await page.getByText("None unread").waitFor();
});

test("the history tells what was renamed, what was there already, and what went on the air", async () => {
  for (const body of [noise(3000, "draft"), noise(3000, "draft")]) await ask("PUT", "send/W1AW/draft.txt", body);
  await go(page, "Transfers");
  for (const text of ["3.0 kB · Already there", "Saved as draft_1.txt.", /^3\.0 kB · 3\.\d kB on the air in/]) {
    await card(page, "History").getByText(text).first().waitFor();
  }
  await inspect(page, "history");
});

test("with eight tabs open, all are live, and Stop gets a connection", async () => {
  const others = [];
  for (let count = 0; count < 7; count++) {
    others.push(await openPage(tabs, here.link.href, faults));
    await others[count].getByText("Listening").waitFor();
  }
  // Each ping holds a connection, and the station answers them one by one.
  for (const tab of others) {
    await go(tab, "Channel");
    await tab.getByLabel("Callsign").fill("K9XYZ");
    await press(tab, "Ping");
  }
  await press(page, "Stop all transmitting");
  for (const tab of [page, ...others]) await tab.getByRole("button", { name: "Resume" }).waitFor();
  const answered = await Promise.all(others.map((tab) => tab.getByText(/^No answer, /).count()));
  assert.ok(answered.filter(Boolean).length < 2, "Stop has waited for the pings");
  for (const tab of others) await tab.close();
  await press(page, "Resume");
  await page.getByText("Listening").waitFor();
});

test("a hidden tab opens no stream", async () => {
  const hidden = await browser.newContext();
  await hidden.addInitScript(() => Object.defineProperty(document, "hidden", { value: true, configurable: true }));
  const asked = [];
  hidden.on("request", (request) => asked.push(new URL(request.url()).pathname));
  const tab = await openPage(hidden, here.link.href, faults);
  await until("its first request", () => asked.includes("/api/v1/station"));
  await sleep(1000);
  assert.ok(!asked.includes("/api/v1/events"));
  await tab.evaluate(() => {
    Object.defineProperty(document, "hidden", { value: false });
    document.dispatchEvent(new Event("visibilitychange"));
  });
  await tab.getByText("Listening").waitFor();
  await hidden.close();
});

test("a Stop that a frozen or a dead station has not confirmed says so, and is carried out when it is back", async () => {
  for (const [vanish, comeBack] of [
    [() => here.program.child.kill("SIGSTOP"), () => here.program.child.kill("SIGCONT")],
    [() => here.program.kill(), () => site.start(here)],
  ]) {
    await vanish();
    await press(page, "Stop all transmitting");
    await page.getByText("NOT STOPPED").waitFor();
    await inspect(page, "unconfirmed");
    await comeBack();
    await page.getByText("NOT STOPPED").waitFor({ state: "detached" });
    assert.ok((await get("station")).is_stopped);
    await press(page, "Resume");
    await page.getByText("Listening").waitFor();
  }
});

test("the page works behind nginx, with its defaults and as the manual sets it up", async (context) => {
  await there.program.kill();
  there.flags += " --web-host localhost";
  await site.start(there);
  const manual = fs.readFileSync(path.join(import.meta.dirname, "../../docs/station.md"), "utf8");
  const documented = manual.match(/```nginx\n([^`]*)```/)[1].replace("8075", there.link.port);
  const free = net.createServer().listen(0, "127.0.0.1");
  const { port } = await until("a port", () => free.address());
  await new Promise((resolve) => free.close(resolve));
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((it) => `${it}_temp_path nginx;`);
  const configuration = site.write(
    "nginx.conf",
    `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${temporary.join(" ")} server { listen 127.0.0.1:${port};
      ${documented} location /plain/ { proxy_pass ${there.link.origin}/; } } }`,
  );
  const nginx = new Program(site.home, `-e stderr -p ${site.home} -c ${configuration}`, find("nginx"));
  context.after(() => nginx.kill());
  await until("nginx", () => fetch(`http://127.0.0.1:${port}/plain/`).catch(() => false));
  for (const prefix of ["radio", "plain"]) {
    const tab = await openPage(browser, `http://localhost:${port}/${prefix}/${there.link.hash}`, faults);
    await choose(tab, site.write(`${prefix}.txt`, prefix));
    await send(tab, "N0CALL");
    await card(tab, "History").getByText(`${prefix}.txt`).waitFor();
    await go(tab, "Send");
    await tab.getByLabel("Choose files").setInputFiles(site.write("large.bin", noise(2_000_000, "large")));
    await tab
      .getByText(prefix === "plain" ? "A proxy before the station refuses a file of this size" : /^About/)
      .waitFor();
    await tab.close();
  }
});

test("the demo names its neighbours and offers a file", async (context) => {
  const demo = new Program(site.home, "demo --web 127.0.0.1:0");
  context.after(() => demo.kill());
  const tab = await openPage(browser, await demo.says(/the page is at (\S+)\n/), faults);
  await card(tab, "This is a demo").getByText("W1AW-1 is a file server").waitFor();
  await press(tab, "Add a sample file");
  await tab.getByText(/About .* on the air/).waitFor();
  await inspect(tab, "demo");
  await tab.close();
});
