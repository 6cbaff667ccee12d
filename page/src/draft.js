// The files that the operator has chosen, and their copy at the station, which works out the air time.

import { json, NOT_FOUND, newKey, Refusal, request, Unanswered, url } from "./api.js";
import { size } from "./format.js";
import { changed, live, messageOf } from "./state.js";

/** @import { Query } from "./api.js" */
/** @import { Estimate } from "./types.js" */
/** @typedef {[path: string, file: File]} Chosen */
/** @typedef {{ key: string, delivery: Query, files: Map<string, File> }} Order */

/** The station takes a picture that is over its limit, since that may yet be shrunk. */
const PICTURE = /\.(jpe?g|png|webp|hei[cf])$/i;

export class Draft {
  /** @type {Map<string, File>} */
  files = new Map();
  /** @type {number | null} */
  id = null;
  /** @type {Estimate | null} */
  estimate = null;
  /** Why there is no estimate. */
  problem = "";
  /**
   * The latest request to queue the files, unless its outcome is known. Repeating it under its key is harmless.
   * @type {Order | null}
   */
  doubtful = null;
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
  async add(chosen) {
    const limit = live.station?.max_file_size ?? Number.POSITIVE_INFINITY;
    const visible = chosen.filter(([path]) => !(path.includes("/") && /(^|\/)\./.test(path)));
    this.hidden += chosen.length - visible.length;
    const earlier = new Map(this.files);
    const fits = (/** @type {Chosen} */ [path, file]) => file.size <= limit || PICTURE.test(path);
    for (const [path, file] of visible.filter(fits)) {
      this.estimate = null;
      await this.place(path, file, earlier);
    }
    const tooLarge = visible.filter((one) => !fits(one)).map(([path]) => path);
    return tooLarge.length > 0 && `left out, as over this station's limit of ${size(limit)}: ${tooLarge.join(", ")}`;
  }

  /**
   * Another file of the same name gets a number, since a phone gives every photo the same. One that is equal to a file
   * that was chosen `earlier` is listed once.
   * @param {string} path
   * @param {File} file
   * @param {Map<string, File>} earlier
   */
  async place(path, file, earlier) {
    for (let number = 0; ; number++) {
      const name = number === 0 ? path : path.replace(/(\.[^./]*)?$/, `_${number}$1`);
      const old = earlier.get(name);
      if (old && (await isEqual(old, file).catch(() => false))) return earlier.delete(name);
      if (!this.files.has(name)) return this.files.set(name, file);
    }
  }

  /** @param {string[]} paths */
  remove(paths) {
    for (const path of paths) this.files.delete(path);
    this.estimate = null;
  }

  /**
   * Brings the station's copy and the estimate up to date, or else notes the problem.
   * @param {Query} packing
   */
  async refresh(packing) {
    try {
      await this.withCopy(async (id) => {
        this.estimate = id === null ? null : await json("GET", url(["drafts", id], packing));
      });
      this.problem = "";
    } catch (error) {
      this.estimate = null;
      this.problem = error instanceof Unanswered ? "the station has not answered" : messageOf(error);
    }
    changed();
  }

  /** @param {Query} delivery */
  queue(delivery) {
    return this.withCopy(async (id) => {
      if (id === null) return;
      const files = new Map(this.uploaded);
      const { doubtful } = this;
      const isRepeat =
        doubtful &&
        JSON.stringify(doubtful.delivery) === JSON.stringify(delivery) &&
        isSameChoice(doubtful.files, files);
      if (doubtful && !isRepeat && (await wasQueued(doubtful))) {
        this.markQueued(doubtful);
        throw new Error("the earlier request had been queued after all, as it was then; Transfers shows it");
      }
      if (!isRepeat) for (const chosen of files) await checkUnchanged(...chosen);
      const order = isRepeat ? doubtful : { key: newKey(), delivery, files };
      this.doubtful = order;
      await submit(id, order).catch((error) => {
        // A refusal of a repeat may be a proxy's, which says nothing about the first request.
        if (error instanceof Refusal && (!isRepeat || error.status === NOT_FOUND)) this.doubtful = null;
        throw error;
      });
      this.markQueued(order);
    });
  }

  /** @param {Order} order */
  markQueued({ files }) {
    for (const [path, file] of files) if (this.files.get(path) === file) this.files.delete(path);
    this.hidden = 0;
    this.doubtful = null;
    this.forgetCopy();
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
      await request("PUT", url(["drafts", this.id, "files", path], { modified }), { body: file }).catch(
        async (error) => {
          await checkUnchanged(path, file);
          throw error;
        },
      );
      this.uploaded.set(path, file);
      changed();
    }
    return this.id;
  }
}

/**
 * @param {number} draft
 * @param {Order} order
 */
function submit(draft, { key, delivery }) {
  return request("POST", url(["drafts", draft, "queue"], delivery), { headers: { "idempotency-key": key } });
}

/**
 * No draft has the ID 0, so this succeeds only if the station knows the key.
 * @param {Order} order
 */
function wasQueued(order) {
  return submit(0, order).catch((error) => {
    if (error instanceof Refusal && error.status === NOT_FOUND) return false;
    throw error;
  });
}

/**
 * A browser reads no more of a file once that has changed on the disk.
 * @param {File} file
 */
function isUnchanged(file) {
  return (file.size > 0 ? file.slice(-1) : file).arrayBuffer().then(
    () => true,
    () => false,
  );
}

/**
 * @param {string} path
 * @param {File} file
 */
async function checkUnchanged(path, file) {
  if (await isUnchanged(file)) return;
  throw new Error(`the file ${path} has changed or gone since you chose it; remove it, and choose it again`);
}

/**
 * @param {File} one
 * @param {File} other
 */
async function isEqual(one, other) {
  if (one.size !== other.size) return false;
  const bytes = async (/** @type {File} */ file) => new Uint8Array(await file.arrayBuffer());
  const theirs = await bytes(other);
  return (await bytes(one)).every((byte, place) => byte === theirs[place]);
}

/**
 * @param {Map<string, File>} one
 * @param {Map<string, File>} other
 */
function isSameChoice(one, other) {
  return one.size === other.size && [...one].every(([path, file]) => other.get(path) === file);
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
