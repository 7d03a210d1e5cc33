import { BlockList, isIP } from "node:net";
import { unescape } from "node:querystring";
import { Fault } from "../base/fault";
import type { Env } from "../base/files";

export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, "");
export const portOf = (url: URL): string => url.port || (url.protocol === "https:" ? "443" : "80");

/** `localhost`, `127.0.0.1` or `[::1]`, but not a name such as `127.0.0.1.example.com`. */
export const isLoopback = (url: URL): boolean => /^(?:localhost|127\.\d+\.\d+\.\d+|::1)$/.test(hostOf(url));

function inSubnet(host: string, network: string, bits: number): boolean {
  const version = isIP(host);
  if (!version || version !== isIP(network) || bits > (version === 6 ? 128 : 32)) return false;
  const family = version === 6 ? "ipv6" : "ipv4";
  const subnet = new BlockList();
  subnet.addSubnet(network, bits, family);
  return subnet.check(host, family);
}

/** An entry of no_proxy such as `10.0.0.0/8`. */
const SUBNET_ENTRY = /^(.+)\/(\d+)$/;
/**
 * Captures the name and any port of an entry such as `*.example.com`, `.example.com:8200` or `[::1]:8200`.
 */
const HOST_ENTRY = /^\*?\.?\[?(.*?)\]?(?::(\d+))?$/;

function exempts(entry: string, url: URL): boolean {
  const host = hostOf(url);
  const [, network, bits] = SUBNET_ENTRY.exec(entry) ?? [];
  if (network) return inSubnet(host, network, Number(bits));
  if (entry === "*" || entry === host) return true;
  const [, name = "", port] = HOST_ENTRY.exec(entry) ?? [];
  return (host === name || host.endsWith(`.${name}`)) && (!port || port === portOf(url));
}

export function proxyFor(url: URL, { env, proxy }: { env: Env; proxy?: string }): URL | undefined {
  // A proxy's loopback is not this host's, so no variable for all programs sends it there. Nor does Vault's own
  // setting with plain HTTP, which is allowed on loopback because it stays on this host.
  if (isLoopback(url) && (!proxy || url.protocol === "http:")) return undefined;
  const variable = (name: string): string => env[name] || env[name.toUpperCase()] || "";
  const exempt = variable("no_proxy")
    .toLowerCase()
    .split(/[\s,]+/)
    .some((entry) => entry && exempts(entry, url));
  const address = proxy || (exempt ? "" : variable(url.protocol === "https:" ? "https_proxy" : "http_proxy"));
  if (!address) return undefined;
  const full = address.includes("://") ? address : `http://${address}`;
  if (/^https?:/i.test(full) && URL.canParse(full)) return new URL(full);
  throw new Fault("network", "the proxy's address is not an http:// or https:// URL");
}

export function proxyHeaders({ username, password }: URL): Record<string, string> {
  // A `%` that escapes nothing is itself.
  const login = unescape(`${username}:${password}`);
  return username ? { "proxy-authorization": `Basic ${Buffer.from(login).toString("base64")}` } : {};
}
