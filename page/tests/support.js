// Real programs on a simulated channel, and a browser to look at them with.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const PROGRAM = process.env.KISSFERRY_PROGRAM ?? path.join(import.meta.dirname, "../../target/debug/kissferry");
/** Only a failing test comes near it. */
export const DEADLINE_MS = Number(process.env.DEADLINE_MS ?? 120_000);
const BITRATE = 38_400;
const SIZES = { phone: { width: 380, height: 740 }, laptop: { width: 1100, height: 720 } };

export async function until(what, probe) {
  for (const deadline = Date.now() + DEADLINE_MS; Date.now() < deadline; await sleep(50)) {
    const found = await probe();
    if (found) return found;
  }
  assert.fail(`timed out waiting for ${what}`);
}

export class Program {
  log = "";

  constructor(directory, line, program = PROGRAM) {
    this.child = spawn(program, line.split(/\s+/), { cwd: directory, env: { KISSFERRY_CONFIG: "" } });
    this.ended = once(this.child, "exit");
    this.child.stderr.on("data", (text) => {
      this.log += text;
    });
  }

  /** The first group of `pattern`, once the log has it. */
  says(pattern) {
    return until(pattern, () => {
      assert.equal(this.child.exitCode, null, this.log);
      return this.log.match(pattern)?.[1];
    });
  }

  kill(signal = "SIGKILL") {
    this.child.kill(signal);
    return this.ended;
  }
}

/** A simulated channel, and the stations on it, in a directory of their own. */
export class Site {
  home = fs.mkdtempSync(path.join(os.tmpdir(), "kissferry-"));
  stations = new Set();

  constructor(stations = 2) {
    const channel = `--stations ${stations} --bitrate ${BITRATE} --tx-delay 20`;
    this.simulator = new Program(this.home, `sim --bind 127.0.0.1 --port 0 ${channel}`);
  }

  /** Starts `station`, which has a `number` and `flags`. One that has run before gets its old port. */
  async start(station) {
    const port = await this.simulator.says(new RegExp(`station ${station.number} is on 127.0.0.1:(\\d+)\n`));
    const places = `--state-directory state${station.number} --web-listen 127.0.0.1:${station.link?.port ?? 0}`;
    const tnc = `--host 127.0.0.1 --port ${port} --bitrate ${BITRATE} --max-keyup 3 --no-passthrough`;
    station.program = new Program(this.home, `station ${station.flags} ${places} ${tnc}`);
    this.stations.add(station);
    station.link = new URL(await station.program.says(/the page is at (\S+)\n/));
  }

  write(name, content) {
    const place = path.join(this.home, name);
    fs.mkdirSync(path.dirname(place), { recursive: true });
    fs.writeFileSync(place, content);
    return place;
  }

  has = (name) => fs.existsSync(path.join(this.home, name));
  read = (name) => fs.readFileSync(path.join(this.home, name));
  arrival = (name) => until(name, () => this.has(name) && this.read(name));

  async close() {
    await Promise.all([this.simulator, ...[...this.stations].map(({ program }) => program)].map((it) => it.kill()));
    fs.rmSync(this.home, { recursive: true });
  }
}

export const noise = (outputLength, seed) => createHash("shake256", { outputLength }).update(seed).digest();
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();
export const card = (page, name) => page.getByRole("region", { name, exact: true });

export async function go(page, view) {
  await page.getByRole("link", { name: view }).first().click();
  await page.locator(`[aria-current="page"][href="#${view.toLowerCase()}"]`).waitFor();
}

export async function choose(page, files, chooser = "Choose files") {
  await go(page, "Send");
  await page.getByLabel(chooser).setInputFiles(files);
  await page.getByText(/About .* on the air/).waitFor();
}

/** By the keyboard. */
export async function send(page, callsign = "w1aw") {
  await page.getByLabel("Station", { exact: true }).fill(callsign);
  await page.keyboard.press("Enter");
  await card(page, "Now").waitFor();
}

/** The path of the program `name`, which the variable of that name in capitals may give. */
export function find(name, ...otherNames) {
  const directories = [...process.env.PATH.split(path.delimiter), "/usr/sbin"];
  const places = [name, ...otherNames].flatMap((it) => directories.map((directory) => path.join(directory, it)));
  const found = process.env[name.toUpperCase()] ?? places.find(fs.existsSync);
  assert.ok(found, `install ${name}, or give its path in ${name.toUpperCase()}`);
  return found;
}

export const launchChromium = () => chromium.launch({ executablePath: find("chromium") });

/** Opens a station's page, in a browser or in a context of one. Whatever it must never do is noted in `faults`. */
export async function openPage(browser, link, faults) {
  const page = await browser.newPage();
  await page.setViewportSize(SIZES.laptop);
  page.setDefaultTimeout(DEADLINE_MS);
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`) && dialog.dismiss());
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("console", (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(new URL(link).origin) || faults.push(request.url()));
  await page.goto(link);
  return page;
}

/** Checks that the page fits each screen. With SCREENSHOTS set to a directory, it saves how it looks. */
export async function inspect(page, name) {
  for (const [device, size] of Object.entries(SIZES)) {
    await page.setViewportSize(size);
    const width = await page.evaluate(() => document.documentElement.scrollWidth);
    assert.ok(width <= size.width, `${name} is ${width} px wide on a ${device}`);
    for (const colorScheme of process.env.SCREENSHOTS ? ["dark", "light"] : []) {
      await page.emulateMedia({ colorScheme });
      await page.screenshot({ path: path.join(process.env.SCREENSHOTS, `${name}-${device}-${colorScheme}.png`) });
    }
  }
}

/** A JPEG of 1200 by 800 with enough detail that it is large, which the browser paints. */
export async function photo(page) {
  const address = await page.evaluate(() => {
    const canvas = Object.assign(document.createElement("canvas"), { width: 1200, height: 800 });
    const brush = canvas.getContext("2d");
    for (let dab = 0; dab < 6000; dab++) {
      const [x, y] = [(dab * 7919) % 1200, (dab * dab * 31 + dab * 104_729) % 797];
      brush.fillStyle = `hsl(${200 - y / 8} 45% ${75 - y / 20 + (dab % 9)}%)`;
      brush.fillRect(x - 40, y - 15, 80, 30);
    }
    return canvas.toDataURL("image/jpeg", 0.97);
  });
  return Buffer.from(address.split(",")[1], "base64");
}
