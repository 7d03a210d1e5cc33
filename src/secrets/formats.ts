import { isFields, parseJson } from "../base/json";

// The fields and lines that are public in well-known formats. Masked, they would hide `kind: ConfigMap` or a
// project's name all over a log, and make the runner drop each job output that holds one.

interface Format {
  /** Text of this format matches all of these. For JSON they are tested on what `outlineOf` gives. */
  signs: RegExp[];
  /** Keys whose values are public, such as `project_id`. */
  keys?: RegExp;
  /** Lines that hold no value, such as `clusters:` or `</server>`. */
  lines?: RegExp;
}

/** A line with a key and no value, such as `clusters:`, `- cluster:` or `"auths": {`. */
const OPENING = /^(?:- )?"?[\w.:/@-]+"?: ?(?:[[{][\]}]?,?)?$/;

const FORMATS: Record<string, Format> = {
  "Google's credentials": {
    signs: [
      // A type such as `service_account`, or an OAuth client's file, whose one key is `installed` or `web`.
      /^\{.*"type":"(?:(?:impersonated_)?service_account|authorized_user|external_account)"|^\{"(?:installed|web)":\{\}\}$/,
    ],
    keys: /^(?:type|(?:quota_)?project_id|client_email|client_id|(?:auth|token)_ur[il]|\w+_x509_cert_url|universe_domain|audience|subject_token_type|redirect_uris)$/,
    lines: OPENING,
  },
  kubeconfig: {
    signs: [/^kind: "?Config\b|^\{.*"kind":"Config"/m, /^(?:clusters|users):|"(?:clusters|users)":/m],
    keys: /^(?:apiVersion|kind|name|cluster|user|namespace|current-context|server|tls-server-name|insecure-skip-tls-verify|(?:certificate-authority|client-certificate)(?:-data)?|command|interactiveMode|provideClusterInfo|installHint)$/,
    lines: OPENING,
  },
  "a Kubernetes Secret": {
    signs: [/^kind: "?Secret\b|^\{.*"kind":"Secret"/m, /\bapiVersion"?:/],
    keys: /^(?:apiVersion|kind)$/,
    // `metadata:`, `data:` and `type: Opaque`, in YAML or JSON.
    lines: /^"?(?:metadata|data|stringData)"?: ?\{?$|^"?type"?: "?(?:Opaque|kubernetes\.io\/[\w-]+)"?,?$/,
  },
  "Docker's config.json": {
    signs: [/^\{.*"auths":\{/],
    keys: /^(?:credsStore|serveraddress)$/,
    lines: OPENING,
  },
  "Azure's service principal": {
    signs: [/^\{.*"activeDirectoryEndpointUrl":/],
    keys: /^(?:\w+EndpointUrl|activeDirectoryGraphResourceId)$/,
  },
  "AWS's credentials": {
    signs: [/aws_secret_access_key|"SecretAccessKey":/],
    keys: /^(?:region|output|Version|Expiration)$/,
    // A profile's heading, such as `[default]`.
    lines: /^\[[\w .-]+\]$/,
  },
  ".npmrc": { signs: [/:_(?:authToken|auth|password)=/], keys: /^(?:(?:@[\w.-]+:)?registry|always-auth)$/ },
  ".pypirc": {
    signs: [/^\[(?:distutils|pypi|testpypi)\]/m],
    keys: /^(?:repository|index-servers)$/,
    // `[pypi]`, `testpypi` in the list of servers, and `username = __token__`.
    lines: /^\[[\w.-]+\]$|^(?:test)?pypi$|^username ?[=:] ?__token__$/,
  },
  "Maven's and NuGet's settings": {
    signs: [/<(?:settings|configuration)[\s>]/],
    // A lone tag such as `</server>`, and the XML declaration.
    lines: /^<\/?[\w.-]+>$|^<\?xml [^<>]*>$/,
  },
  PEM: { signs: [/-----BEGIN /], lines: /^-----(?:BEGIN|END) [A-Z\d ]+-----$/ },
};

export interface Publicity {
  isKey(key: string): boolean;
  isLine(line: string): boolean;
}

/**
 * The top level of a JSON object, with no white space: `{ "a": { "b": 1 } }` becomes `{"a":{}}`. Other text
 * stays as it is. A kubeconfig somewhere inside a larger document must not make `user` public in all of it.
 */
function outlineOf(text: string): string {
  const json = /^\ufeff?\s*\{/.test(text) ? parseJson(text.replace(/^\ufeff/, "")) : undefined;
  if (!isFields(json)) return text;
  const top = Object.entries(json).map(([key, value]) => [key, typeof value === "object" ? {} : value]);
  return JSON.stringify(Object.fromEntries(top));
}

/** `stated` are the keys that the policy calls public. */
export function publicityOf(text: string, stated: string[]): Publicity {
  const outline = outlineOf(text);
  const formats = Object.values(FORMATS).filter(({ signs }) => signs.every((sign) => sign.test(outline)));
  return {
    isKey: (key) => stated.includes(key) || formats.some(({ keys }) => keys?.test(key)),
    isLine: (line) => formats.some(({ lines }) => lines?.test(line)),
  };
}
