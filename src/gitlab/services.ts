import { readFileSync } from "node:fs";
import type { Deadline } from "../base/deadline";
import { dig, digText } from "../base/json";
import type { Engine } from "./engine";

// As GitLab's own executor does, wait up to 30 seconds for one of a service's ports, then warn and go on.

export const SERVICE_WAIT = 30_000;
/** `127.x.x.x` or `::1` as `/proc/net/tcp` and `tcp6` write them, in little-endian hex: `0100007F` is 127.0.0.1. */
const LOOPBACK = /^(?:[0-9A-F]{6}7F|0{24}01000000)$/;
/** A row whose state is `0A`, LISTEN. `0: 00000000:1538 00000000:0000 0A ...` is port 5432 on every address. */
const LISTENING_SOCKET = /^ *\d+: (\w+):(\w{4}) \S+ 0A /gm;

/** Read from the container's own view of the kernel, which also works where the host has no route to it. */
function listeningPorts(pid: string): number[] {
  const table = (name: string): string => {
    try {
      return readFileSync(`/proc/${pid}/net/${name}`, "utf8");
    } catch {
      return "";
    }
  };
  // A database often listens on its own loopback first, while it sets itself up.
  const rows = [...`${table("tcp")}${table("tcp6")}`.matchAll(LISTENING_SOCKET)];
  return rows.flatMap(([, address = "", port = ""]) => (LOOPBACK.test(address) ? [] : parseInt(port, 16)));
}

/** Gives the lines of a warning, or none if the service listens or has no port. */
export async function awaitService(
  engine: Engine,
  container: string,
  image: string,
  port: string | undefined,
  deadline: Deadline,
): Promise<string[]> {
  const end = Date.now() + SERVICE_WAIT;
  let about = engine.inspect("container", container);
  const exposed = Object.keys(
    dig(about, "Config", "ExposedPorts") ?? dig(about, "NetworkSettings", "Ports") ?? {},
  );
  const ports = port
    ? [Number(port)]
    : exposed.filter((each) => !each.endsWith("/udp")).map((each) => parseInt(each));
  for (let round = 1; dig(about, "State", "Running") === true && Date.now() < end; round++) {
    if (
      ports.length === 0 ||
      listeningPorts(digText(about, "State", "Pid") ?? "").some((each) => ports.includes(each))
    )
      return [];
    await deadline.sleep(100);
    if (round % 10 === 0) about = engine.inspect("container", container);
  }
  const why =
    dig(about, "State", "Running") === true
      ? `does not listen on ${ports.join(" or ")} after ${SERVICE_WAIT / 1000} s`
      : "has ended";
  const { stdout, stderr } = engine.attempt("logs", "--tail", "20", container);
  return [
    `jobguard: the service ${image} ${why}. The job runs anyway.`,
    ...`${stdout}${stderr}`
      .split("\n")
      .filter(Boolean)
      .map((line) => `  ${line}`),
  ];
}
