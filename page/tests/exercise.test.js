// A small exercise: net control and three shelters. Each test goes on from the one before.

import assert from "node:assert/strict";
import fs from "node:fs";
import path from "node:path";
import { text } from "node:stream/consumers";
import { after, afterEach, before, test } from "node:test";
import {
  card,
  choose,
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

/** As Excel saves it in Germany. */
const ROSTER = Buffer.from(
  "Exercise Flood;;;\r\n\r\nCallsign;NAME;Groups;Phone\r\nW1AW;Net Control;;\r\n" +
    "SHLTR1;Shelter North;shelters;555-0101\r\nSHLTR2;Shelter Süd;shelters;555-0102\r\n",
  "latin1",
);
const URGENT = "=Road closed at the bridge <b>now</b>";

const site = new Site(4);
const faults = [];
let browser;
const hub = { number: 1, flags: "--my-callsign W1AW --save-directory hub --contacts roster.csv --sender-folders" };
const shelters = ["Shelter North", "Shelter Süd", "Shelter East"].map((name, place) => {
  const callsign = `SHLTR${place + 1}`;
  const flags = `--my-callsign ${callsign} --id-callsign K${place + 1}ABC --save-directory ${callsign} --backup`;
  return { number: place + 2, name, callsign, flags };
});
const [north, south] = shelters;

async function api(station, method, route, body) {
  const response = await fetch(new URL(`api/v1/${route}`, station.link), { method, body });
  assert.ok(response.ok, await response.clone().text());
  return response.json();
}

async function section(name) {
  await go(hub.page, "Net");
  await hub.page.getByRole("link", { name, exact: true }).click();
}

const rowOf = ({ name }) => card(hub.page, "Who has reported").getByRole("listitem").filter({ hasText: name });

before(async () => {
  site.write("roster.csv", ROSTER);
  browser = await launchChromium();
  for (const station of [hub, ...shelters]) await site.start(station);
  hub.page = await openPage(browser, hub.link.href, faults);
});

afterEach(() => assert.deepEqual(faults.splice(0), []));

after(async () => {
  await Promise.all([browser?.close(), site.close()]);
});

test("the roster comes from a spreadsheet, and an edit keeps the rest of it", async () => {
  await section("Roster");
  await card(hub.page, "Roster").getByText("Shelter Süd").waitFor();
  await press(hub.page, "Add a station");
  await hub.page.getByLabel("Name", { exact: true }).fill("Shelter North");
  await hub.page.getByLabel("Callsign").fill("shltr3");
  await hub.page.getByLabel("Groups").fill("shelters");
  await press(hub.page, "Save");
  await hub.page.getByRole("alert").getByText(/row/i).waitFor();
  await hub.page.getByLabel("Name", { exact: true }).fill("Shelter East");
  await inspect(hub.page, "roster");
  await press(hub.page, "Save");
  await hub.page.getByRole("button", { name: "Edit Shelter East" }).waitFor();
  assert.match(String(site.read("roster.csv")), /Exercise Flood.*Shelter Süd.*555-0102.*SHLTR3/s);
});

test("a plan goes to the group, and its revision takes its name", async () => {
  const first = noise(6000, "plan");
  const second = Buffer.concat([first, Buffer.from("Use the east gate.")]);
  for (const plan of [first, second]) {
    await choose(hub.page, site.write("plan.docx", plan));
    await send(hub.page, "Shelters");
    const hasIt = ({ callsign }) =>
      site.has(`${callsign}/plan.docx`) && plan.equals(site.read(`${callsign}/plan.docx`));
    await until("the plan", () => shelters.every(hasIt));
    await until("the receipts", async () => (await api(hub, "GET", "outbox")).length === 0);
  }
  for (const { callsign } of shelters) {
    const older = fs.readdirSync(path.join(site.home, callsign)).filter((name) => /^plan_\d{4}-.*\.docx$/.test(name));
    assert.deepEqual(
      older.map((name) => site.read(`${callsign}/${name}`)),
      [first],
    );
  }
});

test("reports of one name stay apart, and the page shows who has reported", async () => {
  for (const shelter of [north, south]) await api(shelter, "PUT", "send/W1AW/status.csv", shelter.name);
  await section("Stations");
  await press(hub.page, "shelters");
  for (const shelter of [north, south])
    await rowOf(shelter)
      .getByText(/Last received.*status\.csv/)
      .waitFor();
  await rowOf(shelters[2]).getByText("Nothing received").waitFor();
  await press(hub.page, "Roll call");
  for (const shelter of shelters)
    await rowOf(shelter)
      .getByText(/Has plan\.docx/)
      .waitFor();
  for (const shelter of shelters)
    await rowOf(shelter)
      .getByText(/Answered in/)
      .waitFor();
  await inspect(hub.page, "stations");
  await api(shelters[2], "PUT", "send/W1AW/status.csv", shelters[2].name);
  for (const { callsign, name } of shelters)
    assert.equal(String(await site.arrival(`hub/${callsign}/status.csv`)), name);
});

test("an urgent note passes a long transfer, alerts the operator, and is answered", async () => {
  await hub.page.evaluate(() => {
    window.notices = [];
    window.Notification = class {
      static permission = "granted";
      static requestPermission() {}
      constructor(title) {
        window.notices.push(title);
      }
    };
  });
  await go(hub.page, "Notes");
  await hub.page.getByLabel("Sound and notify").check();
  await until("the last receipt", async () => (await api(shelters[2], "GET", "outbox")).length === 0);
  const long = await api(south, "PUT", "send/W1AW/video.bin", noise(400_000, "video"));
  await until("the long transfer", async () => (await api(hub, "GET", "transfers")).some(({ done }) => done > 0));
  north.page = await openPage(browser, `${north.link.href}#notes`, faults);
  await north.page.getByLabel("To", { exact: true }).fill("w1aw");
  await north.page.getByRole("textbox", { name: "Note" }).fill(URGENT);
  await press(north.page, "Urgent");
  await press(north.page, "Send");
  await hub.page.getByRole("alert").getByText("URGENT from Shelter North (SHLTR1)").waitFor();
  assert.equal(site.has("hub/SHLTR2/video.bin"), false);
  assert.equal(await hub.page.evaluate(() => window.notices.at(-1)), "URGENT from Shelter North (SHLTR1)");
  await north.page.getByText(/Urgent.*Delivered/).waitFor();
  await fetch(new URL(`api/v1/outbox/${long.id}`, south.link), { method: "DELETE" });
  await until("its end", async () => (await api(hub, "GET", "transfers")).length === 0);
  await inspect(hub.page, "urgent");
});

test("after a kill the note is still unread, and the log has everything", async () => {
  // Members wait up to 75 s for a hub that has gone in the middle of its net, which would only make this slow.
  const grants = async () => (await api(hub, "GET", "monitor")).filter((line) => line.text.includes(">QST:[net]"));
  await until("the net's end", async () => (await grants()).at(-1)?.text.includes("the net is over") ?? true);
  await hub.program.kill();
  await site.start(hub);
  await hub.page.reload();
  await press(hub.page, "Reply");
  await hub.page.getByRole("textbox", { name: "Note" }).fill("Roger. Use the east gate.");
  await press(hub.page, "Send");
  await north.page.getByText("Roger. Use the east gate.").waitFor();
  await card(hub.page, "Notes")
    .getByText(/· Delivered/)
    .waitFor();
  await inspect(hub.page, "notes");

  await section("Log");
  const rows = hub.page.getByRole("list", { name: "Traffic" }).getByRole("listitem");
  await until("the whole log", async () => (await rows.count()) === 12);
  await inspect(hub.page, "log");
  await hub.page.getByLabel("Search").fill("north bridge");
  await until("the search", async () => (await rows.count()) === 1);
  await rows.getByText(URGENT).waitFor();
  await hub.page.getByLabel("Search").fill("");

  const printer = new Program(site.home, "log --state-directory state1 --csv");
  const lines = (await text(printer.child.stdout)).trim().split("\n");
  assert.deepEqual(
    lines.slice(1).map((line) => Number.parseInt(line, 10)),
    [1, 1, 1, 2, 2, 2, 3, 4, 5, 6, 7, 8],
  );
  assert.ok(lines[10].includes(`,received,SHLTR1,Shelter North,W1AW,Net Control,urgent,`), lines[10]);
  assert.ok(lines[10].includes(`,'${URGENT},`), lines[10]);
});

test("the log is printed as an ICS 309", async () => {
  await hub.page.evaluate(() => {
    window.print = () => {};
  });
  await hub.page.getByText("Print an ICS 309").click();
  await hub.page.getByLabel("Incident").fill("Exercise Flood");
  await hub.page.getByLabel("Operator").fill("W1AW");
  await press(hub.page, "Print");
  await hub.page.emulateMedia({ media: "print" });
  const sheet = hub.page.getByRole("table");
  await sheet.getByText("Exercise Flood").waitFor();
  const cells = await sheet.getByRole("row").filter({ hasText: URGENT }).getByRole("cell").allInnerTexts();
  assert.deepEqual(cells.slice(1), ["Shelter North (SHLTR1)", "", "Net Control (W1AW)", "6", `Urgent: ${URGENT}`]);
  assert.equal(await card(hub.page, "Log").isVisible(), false);
  if (process.env.SCREENSHOTS) await hub.page.pdf({ path: path.join(process.env.SCREENSHOTS, "ics-309.pdf") });
});
