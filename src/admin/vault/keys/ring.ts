import type { NamedKey } from "./files";
import type { KeyEntry } from "./record";

export const labelOf = ({ id, name }: { id: string; name?: string }): string =>
  name ? `${id} (${name})` : id;

/** A pool's keys and their record, while a run works out what they are to be. */
export class KeyRing {
  readonly trusted: Map<string, string>;
  readonly record: Map<string, KeyEntry>;

  /** `now` is absent where the result must be the same on any day. */
  constructor(
    trusted: Map<string, string>,
    record: KeyEntry[],
    private readonly now?: string,
  ) {
    this.trusted = new Map(trusted);
    this.record = new Map(record.map((entry) => [entry.id, entry]));
    // An older jobguard, or a run that was killed halfway, can have left a retired key on the mount.
    for (const { id, retired } of record) if (retired) this.trusted.delete(id);
  }

  add({ id, pem, name }: NamedKey, renames = false): void {
    const known = this.trusted.has(id) ? { added: undefined, ...this.record.get(id) } : undefined;
    const fresh = { version: 1 as const, id, name, added: this.now, pem };
    this.record.set(id, { ...fresh, ...known, ...(renames && { name }) });
    this.trusted.set(id, pem);
  }

  retire(id: string, byFolder?: true): void {
    const known = this.record.get(id);
    const retired = known?.retired ?? this.now ?? "unknown";
    this.record.set(id, { version: 1, id, ...known, retired, byFolder, pem: undefined });
    this.trusted.delete(id);
  }

  /** A key that the pool had, and that was retired or taken off the mount in another way. */
  wasDropped(id: string): boolean {
    return this.record.has(id) && !this.trusted.has(id);
  }

  /** With a line for each trusted key, so that one which is later taken off the mount by hand stays off. */
  entries(): KeyEntry[] {
    const unknown = [...this.trusted].filter(([id]) => !this.record.has(id));
    const isKept = this.record.size > 0;
    const all = [
      ...this.record.values(),
      ...(isKept ? unknown : []).map(([id, pem]) => ({ version: 1 as const, id, pem })),
    ];
    return all.sort((one, other) => one.id.localeCompare(other.id));
  }
}
