const HELD = "JOBGUARD_HELD_";

/** Puts back the variables that job-started.sh kept from Node's start. Node has read its own by now. */
export function restoreHeld(): void {
  for (const name of Object.keys(process.env).filter((each) => each.startsWith(`${HELD}NODE_`))) {
    process.env[name.slice(HELD.length)] = process.env[name];
    Reflect.deleteProperty(process.env, name);
  }
}
