/** One value on its way to a job. */
export interface Secret {
  name: string;
  value: Buffer;
  /** The variable gets the path of a file that holds the value. */
  file?: boolean;
  mask?: boolean;
}
