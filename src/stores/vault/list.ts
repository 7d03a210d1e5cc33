import { digList } from "../../base/json";
import { encodePath, expectOk, type Session } from "./client";

/** The paths of all secrets under a folder, less the folders inside it that the token may not list. */
export async function listUnder(
  session: Session,
  base: string,
  folder: string,
  skip = (_: string): boolean => false,
  top = true,
): Promise<string[]> {
  const answer = await session("GET", `${encodePath(`${base}/${folder}`)}?list=true`);
  if (answer.status === 404 || (answer.status === 403 && !top)) return [];
  const paths: string[] = [];
  for (const key of digList(expectOk(answer, `list ${base}/${folder}`).body, "data", "keys").map(String)) {
    if (!skip(key))
      paths.push(
        ...(key.endsWith("/") ? await listUnder(session, base, folder + key, skip, false) : [folder + key]),
      );
  }
  return paths;
}
