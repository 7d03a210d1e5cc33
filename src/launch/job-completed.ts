import { loadBundle } from "./bundle";
import { restoreHeld } from "./held";

// job-completed.sh takes only this status for a success: an empty script also exits with 0.
const WRAPPED = process.argv.includes("--wrapped");
const SUCCESS = WRAPPED ? 70 : 0;

restoreHeld();
void loadBundle()
  .completed()
  .then(({ jobCompleted }) => jobCompleted(process.env, WRAPPED))
  .then((succeeded) => process.exit(succeeded ? SUCCESS : 1));
