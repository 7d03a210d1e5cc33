import { shellQuote } from "../../../base/text";
import type { Finding } from "./finding";
import type { Patient } from "./host";

/** The variables that jobguard reads, such as `VAULT_ADDR` and `https_proxy`. The two hooks have their own check. */
const READ_BY_JOBGUARD =
  /^(?:JOBGUARD_|VAULT_|BAO_|AWS_|AZURE_|SSL_CERT_|NODE_EXTRA_CA_CERTS$|(?:https?|no)_proxy$)/i;

/** A shell strips `export`, quotes and spaces from a line of `.env`. The runner takes the line as it is. */
export function checkVariables({ file }: Patient): Finding[] {
  if (!file?.isDotEnv) return [];
  const { path, lines } = file;
  return [...new Set(lines.names())]
    .filter((name) => READ_BY_JOBGUARD.test(name) && lines.get(name) && !lines.isBare(name))
    .map((name) => {
      // A sed script that turns `export NAME = "value"` into `NAME=value`.
      const bare = `s/^[[:space:]]*(export[[:space:]]+)?${name}[[:space:]]*=[[:space:]]*["']?/${name}=/; /^${name}=/s/["']?[[:space:]]*$//`;
      return {
        check: "env",
        message: `${name} in ${path} is not a bare NAME=value line, and the runner strips no quote, space or export`,
        fix: `sed -i -E ${shellQuote(bare)} ${shellQuote(path)}`,
      };
    });
}
