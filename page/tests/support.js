// Real programs on a simulated channel, and a browser to look at them with.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";

const PROGRAM = process.env.KISSFERRY_PROGRAM ?? path.join(import.meta.dirname, "../../target/debug/kissferry");
/** Only a failing test comes near it. */
export const DEADLINE_MS = 120_000;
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

  constructor(directory, line) {
    this.child = spawn(PROGRAM, line.split(/\s+/), { cwd: directory, env: { KISSFERRY_CONFIG: "" } });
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

  kill() {
    this.child.kill("SIGKILL");
    return this.ended;
  }
}

export function launchBrowser() {
  const places = process.env.PATH.split(path.delimiter).map((directory) => path.join(directory, "chromium"));
  const executablePath = process.env.CHROMIUM ?? places.find(fs.existsSync);
  assert.ok(executablePath, "install chromium, or give its path in CHROMIUM");
  return chromium.launch({ executablePath });
}

/** Opens a station's page. Whatever it must never do is noted in `faults`. */
export async function openPage(browser, link, faults) {
  const page = await browser.newPage({ viewport: SIZES.laptop });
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
