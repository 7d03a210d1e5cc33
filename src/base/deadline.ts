import { showDuration } from "./duration";
import { Fault } from "./fault";

/** Milliseconds since the process started, on a clock that is never set. */
export const elapsed = (): number => process.uptime() * 1000;

/** The time that some work may take, and the one way to end it early. */
export class Deadline {
  private fault?: Fault;
  private timer?: NodeJS.Timeout;
  private start = elapsed();
  private paused = false;
  private readonly listeners = new Set<(fault: Fault) => void>();

  constructor(
    private length: number,
    /** Told how long the work may now take. A timer cannot end a thread that is busy, but another process can. */
    private readonly watchdog: (ms: number) => void = () => undefined,
  ) {
    this.arm();
  }

  /** Changes the length, still counted from the start. */
  setLength(length: number): void {
    this.length = length;
    this.arm();
  }

  get interrupted(): boolean {
    return this.fault?.code === "signal";
  }

  remaining(): number {
    if (this.fault) return 0;
    return this.paused ? Infinity : this.start + this.length - elapsed();
  }

  end(fault: Fault): void {
    this.fault ??= fault;
    clearTimeout(this.timer);
    for (const listener of this.listeners) listener(this.fault);
    this.listeners.clear();
  }

  /** Throws if time is up, which no timer can report while the thread is busy. */
  check(): void {
    if (this.remaining() <= 0) this.expire();
    if (this.fault) throw this.fault;
  }

  /** Settles as the work does, or with the fault that ends this deadline first. */
  race<T>(work: Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      if (this.fault) reject(this.fault);
      this.listeners.add(reject);
      void work.then(resolve, reject).finally(() => this.listeners.delete(reject));
    });
  }

  sleep(ms: number): Promise<void> {
    return this.race(new Promise((resolve) => setTimeout(resolve, ms)));
  }

  /** Stops the clock for work that has its own limit. `end` still ends the deadline. */
  pause(atMost: number): void {
    clearTimeout(this.timer);
    this.paused = true;
    this.watchdog(atMost);
  }

  /** Stops the clock for the length of the work. */
  async without<T>(atMost: number, work: () => Promise<T>): Promise<T> {
    const since = elapsed();
    this.pause(atMost);
    try {
      return await work();
    } finally {
      this.paused = false;
      this.start += elapsed() - since;
      this.arm();
    }
  }

  private arm(): void {
    clearTimeout(this.timer);
    const left = Math.max(0, this.remaining());
    if (!this.fault) this.timer = setTimeout(() => this.expire(), left);
    this.watchdog(left);
  }

  private expire(): void {
    this.end(new Fault("deadline", `the time limit of ${showDuration(this.length)} has passed`));
  }
}
