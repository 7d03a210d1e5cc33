import { digList } from "../../base/json";
import { encodePath, expectOk, type Session } from "./client";

/** The names in a folder, where a folder's ends in `/`. Below the top, one that the token may not list is empty. */
export async function listFolder(session: Session, path: string, top = true): Promise<string[]> {
  const answer = await session("GET", `${encodePath(path)}?list=true`);
  if (answer.status === 404 || (answer.status === 403 && !top)) return [];
  return digList(expectOk(answer, `list ${path}`).body, "data", "keys").map(String);
}

/** The paths of all secrets under a folder, less the folders inside it that the token may not list. */
export async function listUnder(
  session: Session,
  base: string,
  folder: string,
  skip = (_: string): boolean => false,
  top = true,
): Promise<string[]> {
  const paths: (string | string[])[] = [];
  for (const key of await listFolder(session, `${base}/${folder}`, top)) {
    if (!skip(key))
      paths.push(
        key.endsWith("/") ? await listUnder(session, base, folder + key, skip, false) : folder + key,
      );
  }
  return paths.flat();
}
