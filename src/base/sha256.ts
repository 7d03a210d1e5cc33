// SHA-256, as in FIPS 180-4, for the one hash that every job needs. To load node:crypto would add a tenth to an
// admission's time. Whatever needs keys or randomness loads it anyway, and uses that.

const PRIMES: number[] = [];
for (let n = 2; PRIMES.length < 64; n++) if (PRIMES.every((prime) => n % prime !== 0)) PRIMES.push(n);

/** The first 32 bits after the point. */
const fraction = (root: number): number => ((root % 1) * 2 ** 32) | 0;
const START = PRIMES.slice(0, 8).map((prime) => fraction(Math.sqrt(prime)));
const ROUNDS = PRIMES.map((prime) => fraction(Math.cbrt(prime)));

function padded(text: string): DataView {
  const length = Buffer.byteLength(text);
  const bytes = Buffer.alloc(Math.ceil((length + 9) / 64) * 64);
  bytes.write(text);
  bytes[length] = 0x80;
  bytes.writeUIntBE(length * 8, bytes.length - 6, 6);
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

// The rotations are written out: this runs once, in V8's interpreter, where a call costs more than the work.

function expand(message: DataView, offset: number, words: Int32Array): void {
  for (let i = 0; i < 16; i++) words[i] = message.getInt32(offset + 4 * i);
  for (let i = 16; i < 64; i++) {
    const far = words[i - 15] ?? 0;
    const near = words[i - 2] ?? 0;
    words[i] =
      (words[i - 16] ?? 0) +
      (((far >>> 7) | (far << 25)) ^ ((far >>> 18) | (far << 14)) ^ (far >>> 3)) +
      (words[i - 7] ?? 0) +
      (((near >>> 17) | (near << 15)) ^ ((near >>> 19) | (near << 13)) ^ (near >>> 10));
  }
}

function compress(state: number[], words: Int32Array): number[] {
  let [a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, g = 0, h = 0] = state;
  for (let i = 0; i < 64; i++) {
    const choice =
      (((e >>> 6) | (e << 26)) ^ ((e >>> 11) | (e << 21)) ^ ((e >>> 25) | (e << 7))) + ((e & f) ^ (~e & g));
    const majority =
      (((a >>> 2) | (a << 30)) ^ ((a >>> 13) | (a << 19)) ^ ((a >>> 22) | (a << 10))) +
      ((a & b) ^ (a & c) ^ (b & c));
    const sum = h + choice + (ROUNDS[i] ?? 0) + (words[i] ?? 0);
    h = g;
    g = f;
    f = e;
    e = (d + sum) | 0;
    d = c;
    c = b;
    b = a;
    a = (sum + majority) | 0;
  }
  return [a, b, c, d, e, f, g, h].map((word, i) => (word + (state[i] ?? 0)) | 0);
}

/** Of the text as UTF-8, in hexadecimal. */
export function sha256(text: string): string {
  const [message, words] = [padded(text), new Int32Array(64)];
  let state = START;
  for (let offset = 0; offset < message.byteLength; offset += 64) {
    expand(message, offset, words);
    state = compress(state, words);
  }
  return state.map((word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
}
