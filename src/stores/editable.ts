import type { Fields } from "../base/json";

/** A secret's fields at one version. One that does not exist has neither. */
export interface Revision {
  fields: Fields;
  version?: string;
}

/** A store that `jobguard ensure` can write. */
export interface Editable {
  current(path: string): Promise<Revision>;
  /** Writes the fields unless another writer has replaced `previous` first. Gives what is stored afterwards. */
  replace(path: string, previous: Revision, fields: Fields): Promise<Revision>;
}
