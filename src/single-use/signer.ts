import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { linkSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Deadline } from "../base/deadline";
import { asFault } from "../base/fault";
import type { Env } from "../base/files";
import { VaultClient } from "../stores/vault/client";
import { vaultConnection } from "../stores/vault/connection";
import type { SignAnswer, SignRequest } from "../stores/vault/transit/root-signer";
import { HostSigner } from "../stores/vault/transit/host-signer";
import { environmentFilesOf, environmentOf } from "../system/runners";
import { expectTrusted } from "../system/trusted";
import { unitNamed } from "../system/units";
import { copiesFor, jobUser, settingsOf } from "./credentials";
import { system, systemctl } from "./service";
import { placesOf, signerPrefix, type Setup } from "./setup";

// With the `transit` login, root logs in as the host and signs for the hook. systemd listens on a socket, and starts
// root's side only when the hook connects. So nothing ages while a runner waits, and a start does not need Vault.

const REVOKE_WAIT = 5000;
const ACCEPT_WAIT = 60_000;
/** Where systemd passes the socket. */
const LISTENING = { fd: 3 };
/** Root's alone. */
const SOCKETS = "/run/jobguard.signers";

/**
 * The first to connect at `path` can sign for any rule, so its folder must be closed. That name is only a link, since
 * systemd makes its own name anew whenever the unit is restarted. The socket ends with the service `owner`, if one is given.
 */
export function offerSigner(setup: Setup, path: string, owner?: string): void {
  const name = owner ? `${owner}-signer-0` : `${signerPrefix(setup)}${randomUUID().slice(0, 8)}`;
  const own = join(SOCKETS, name);
  const socket = [`ListenStream=${own}`, "SocketMode=0666", "DirectoryMode=0700", "RemoveOnStop=yes"];
  if (owner) socket.push(`BindsTo=${owner}.service`);
  system("systemd-run", [
    ...["--quiet", "--collect", `--unit=${name}`, `--description=Sign for the hook of ${setup.unit}`],
    ...["--property=RefuseManualStart=yes", ...socket.map((each) => `--socket-property=${each}`), "--"],
    ...[setup.node, join(setup.hook, "dist/jobguard.js"), "single-use", "sign", placesOf(setup).setup],
    `${name}.socket`,
  ]);
  linkSync(own, path);
}

/** Variables can name files and servers, so root takes only the unit's. A job may once have written `.env`. */
export function rootsVariables(setup: Setup): Env {
  const unit = unitNamed(setup.unit);
  for (const path of environmentFilesOf(unit)) expectTrusted(path, "the unit's EnvironmentFile");
  return environmentOf(unit);
}

async function openSigner(setup: Setup, own: Env): Promise<HostSigner> {
  const [read, env] = [await settingsOf(setup), { ...own, ...rootsVariables(setup) }];
  const settings = { ...read, copies: new Map(Object.entries(copiesFor(read, jobUser(setup)))) };
  return new HostSigner({ client: new VaultClient(vaultConnection(settings, env)), settings, env });
}

/** systemd lets go of the socket first, or it would start another signer for whoever connects next. */
async function onlyConnection(socketUnit: string): Promise<Socket> {
  systemctl("stop", "--", socketUnit);
  const server = createServer({ allowHalfOpen: true }).listen(LISTENING);
  setTimeout(() => server.close(), ACCEPT_WAIT).unref();
  const [socket] = (await once(server, "connection")) as [Socket];
  server.close();
  return socket;
}

/** Serves one connection. However that ends, even with the hook killed, the host's token is revoked. */
export async function signForHook(
  setup: Setup,
  socketUnit: string,
  env: Env,
  say: (text: string) => void,
): Promise<void> {
  const socket = await onlyConnection(socketUnit);
  const lines = createInterface({ input: socket });
  socket.on("error", () => undefined).on("close", () => lines.close());
  process.on("SIGTERM", () => lines.close());
  const answer = (fields: SignAnswer): Promise<unknown> =>
    new Promise((resolve) => socket.write(`${JSON.stringify(fields)}\n`, resolve));
  let signer: HostSigner | undefined;
  try {
    for await (const line of lines) {
      try {
        const { input, version, within } = JSON.parse(line) as SignRequest;
        const deadline = new Deadline(within);
        signer ??= await openSigner(setup, env);
        await answer({ signature: await signer.sign(input, version, deadline) });
      } catch (error) {
        const { code, message, hint } = asFault(error);
        await answer({ fault: { code, message, hint } });
      }
    }
  } finally {
    const left = await signer?.close(new Deadline(REVOKE_WAIT));
    if (left) say(`The host's Vault token is left to expire: ${left}.`);
    await answer({ left });
  }
}
