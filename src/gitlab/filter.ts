const MASKED = Buffer.from("[MASKED]");
const EMPTY: Buffer = Buffer.alloc(0);
const [LF, CR] = [10, 13];
/** Masks are looked up by this many of their first bytes, which fit one integer. */
const WINDOW = 4;
const TABLE_BITS = 18;

/** A multiplicative hash: the top bits of the product with 2^32 over the golden ratio. */
const slotOf = (window: number): number => Math.imul(window, 0x9e3779b1) >>> (32 - TABLE_BITS);

/**
 * Hides masks in a stream. The output does not depend on how the input is cut into writes: every byte that
 * any mask covers is hidden, also where masks overlap. It holds back less than the longest mask, and nothing
 * at the end of a line, since no mask spans lines.
 */
export class OutputFilter {
  /** Most positions are ruled out by one look at this table, however many masks there are. */
  private readonly maybe = new Uint8Array(1 << TABLE_BITS);
  private readonly byStart = new Map<number, Buffer[]>();
  private readonly short: Buffer[] = [];
  private longest = 0;
  private held = EMPTY;
  /** Where the last hidden stretch ends, counted from the start of `held`. Negative once plain text has followed it. */
  private hiddenTo = -1;

  constructor(masks: string[]) {
    for (const mask of masks.filter(Boolean).map((each) => Buffer.from(each))) {
      this.longest = Math.max(this.longest, mask.length);
      if (mask.length < WINDOW) {
        this.short.push(mask);
        continue;
      }
      const start = mask.readInt32BE();
      this.maybe[slotOf(start)] = 1;
      this.byStart.set(start, [...(this.byStart.get(start) ?? []), mask]);
    }
  }

  write(chunk: Buffer): Buffer {
    if (this.longest === 0) return chunk;
    const data = this.held.length > 0 ? Buffer.concat([this.held, chunk]) : chunk;
    let settled = data.length;
    while (
      settled > 0 &&
      data.length - settled < this.longest - 1 &&
      data[settled - 1] !== LF &&
      data[settled - 1] !== CR
    )
      settled--;
    return this.release(data, settled);
  }

  end(): Buffer {
    return this.release(this.held, this.held.length);
  }

  /** Every mask that starts before `settled` ends inside the data, so that much can be let go. */
  private release(data: Buffer, settled: number): Buffer {
    const parts: Buffer[] = [];
    let { hiddenTo } = this;
    for (const [start, end] of this.matches(data, settled)) {
      if (start > hiddenTo) parts.push(data.subarray(Math.max(hiddenTo, 0), start), MASKED);
      hiddenTo = Math.max(hiddenTo, end);
    }
    parts.push(data.subarray(Math.max(hiddenTo, 0), settled));
    this.hiddenTo = Math.max(hiddenTo - settled, -1);
    this.held = Buffer.from(data.subarray(settled));
    return parts.length === 1 ? (parts[0] ?? EMPTY) : Buffer.concat(parts);
  }

  private matches(data: Buffer, before: number): [start: number, end: number][] {
    const found: [number, number][] = [];
    const { maybe } = this;
    const last = Math.min(data.length, before + WINDOW - 1);
    for (let index = 0, window = 0; index < last; index++) {
      window = (window << 8) | (data[index] as number);
      if (maybe[slotOf(window)] === 0 || index < WINDOW - 1) continue;
      const start = index - WINDOW + 1;
      for (const mask of this.byStart.get(window) ?? []) {
        const end = start + mask.length;
        if (data[end - 1] === mask[mask.length - 1] && mask.compare(data, start, end) === 0)
          found.push([start, end]);
      }
    }
    for (const mask of this.short) {
      for (let at = data.indexOf(mask); at >= 0 && at < before; at = data.indexOf(mask, at + 1))
        found.push([at, at + mask.length]);
    }
    return this.short.length > 0 ? found.sort(([a], [b]) => a - b) : found;
  }
}
