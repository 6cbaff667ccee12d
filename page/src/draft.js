// The files that the operator has chosen, and their copy at the station, which works out the air time.

import { json, NOT_FOUND, Refusal, request, url } from "./api.js";
import { size } from "./format.js";
import { changed, live } from "./state.js";

/** @import { Estimate, Query } from "./api.js" */
/** @typedef {[path: string, file: File]} Chosen */

export class Draft {
  /** @type {Map<string, File>} */
  files = new Map();
  /** @type {number | null} */
  id = null;
  /** @type {Estimate | null} */
  estimate = null;
  /** How many hidden files and folders were passed over. */
  hidden = 0;
  /** How many steps are waiting or under way. */
  pending = 0;
  /** @type {Map<string, File>} */
  uploaded = new Map();
  /** @type {Promise<unknown>} */
  latest = Promise.resolve();

  /**
   * Returns why some were not taken, if so.
   * @param {Chosen[]} chosen
   */
  add(chosen) {
    const limit = live.station?.max_file_size ?? Number.POSITIVE_INFINITY;
    const visible = chosen.filter(([path]) => !(path.includes("/") && /(^|\/)\./.test(path)));
    this.hidden += chosen.length - visible.length;
    for (const [path, file] of visible) if (file.size <= limit) this.files.set(path, file);
    const tooLarge = visible.filter(([, file]) => file.size > limit).map(([path]) => path);
    return tooLarge.length > 0 && `left out, as over this station's limit of ${size(limit)}: ${tooLarge.join(", ")}`;
  }

  /**
   * Brings the station's copy and the estimate up to date.
   * @param {Query} packing
   */
  refresh(packing) {
    return this.withCopy(async (id) => {
      if (id === null) return;
      this.estimate = await json("GET", url(["drafts", id], packing)).catch((error) => {
        this.estimate = null;
        throw error;
      });
    });
  }

  /** @param {Query} delivery */
  queue(delivery) {
    return this.withCopy(async (id) => {
      if (id === null) return;
      await request("POST", url(["drafts", id, "queue"], delivery));
      for (const path of this.uploaded.keys()) this.files.delete(path);
      this.hidden = 0;
      this.forgetCopy();
    });
  }

  /**
   * Runs `step` after those before it, once the station has all the files.
   * @param {(id: number | null) => Promise<void>} step
   */
  withCopy(step) {
    const attempt = async () => step(await this.upload());
    // The station forgets a draft after an hour, and at a restart.
    const again = (/** @type {unknown} */ error) => {
      if (!(error instanceof Refusal && error.status === NOT_FOUND)) throw error;
      this.forgetCopy();
      return attempt();
    };
    this.pending += 1;
    const done = this.latest.then(() => attempt().catch(again));
    this.latest = done.catch(() => {}).finally(() => this.settle());
    return done;
  }

  settle() {
    this.pending -= 1;
    changed();
  }

  forgetCopy() {
    this.id = null;
    this.estimate = null;
    this.uploaded.clear();
  }

  async upload() {
    // Nothing can be taken out of a draft, so that needs a new one.
    if (this.id !== null && [...this.uploaded].some(([path, file]) => this.files.get(path) !== file)) {
      await request("DELETE", url(["drafts", this.id]));
      this.forgetCopy();
    }
    for (const [path, file] of this.files) {
      if (this.uploaded.has(path)) continue;
      this.estimate = null;
      this.id ??= /** @type {number} */ ((await json("POST", url(["drafts"]))).id);
      const modified = Math.max(0, Math.floor(file.lastModified / 1000));
      await request("PUT", url(["drafts", this.id, "files", path], { modified }), { body: file });
      this.uploaded.set(path, file);
      changed();
    }
    return this.id;
  }
}

/**
 * The files of something that has been dropped on the page.
 * @param {FileSystemEntry} entry
 * @returns {Promise<Chosen[]>}
 */
export async function filesOf(entry) {
  if (entry.isFile) {
    const file = await new Promise((...ends) => /** @type {FileSystemFileEntry} */ (entry).file(...ends));
    return [[entry.fullPath.slice(1), file]];
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const found = [];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const some = await new Promise((...ends) => reader.readEntries(...ends));
    if (some.length === 0) return found;
    for (const child of some) found.push(...(await filesOf(child)));
  }
}
