import { loadBundle } from "./bundle";

void loadBundle()
  .completed()
  .then(({ jobCompleted }) => jobCompleted(process.env))
  .then((succeeded) => process.exit(succeeded ? 0 : 1));
