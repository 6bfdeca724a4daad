const SLICE_BYTES = 1024;
const TURN_MS = 10;
export const MAX_BACKLOG_BYTES = 1 << 20;

/**
 * Queues a terminal's output, and feeds it to the terminal in short bursts, so that a flood cannot freeze the page.
 * If the queue grows too long, its oldest output is dropped.
 */
export class Backlog {
  /** @type {Uint8Array[]} */
  #chunks = [];
  #size = 0;
  #waiting = false;
  #write;

  /** @param {(bytes: Uint8Array) => void} write */
  constructor(write) {
    this.#write = write;
  }

  /** @param {Uint8Array} bytes */
  add(bytes) {
    this.#chunks.push(bytes);
    this.#size += bytes.length;
    while (this.#size > MAX_BACKLOG_BYTES && this.#chunks.length > 1) this.#size -= this.#chunks.shift()?.length ?? 0;
    if (!this.#waiting) this.#wait();
  }

  get behind() {
    return this.#size > 0;
  }

  #wait() {
    this.#waiting = this.#chunks.length > 0;
    if (this.#waiting) setTimeout(() => this.#turn());
  }

  #turn() {
    const end = performance.now() + TURN_MS;
    for (let chunk; performance.now() < end && (chunk = this.#chunks.shift());) {
      if (chunk.length > SLICE_BYTES) this.#chunks.unshift(chunk.subarray(SLICE_BYTES));
      this.#size -= Math.min(chunk.length, SLICE_BYTES);
      this.#write(chunk.subarray(0, SLICE_BYTES));
    }
    this.#wait();
  }
}
