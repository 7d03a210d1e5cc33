// The packages that are in the bundle, as licence texts and as an SBOM. ncc's own list of licences leaves some out.
import { readdirSync, readFileSync, realpathSync } from "node:fs";
import { join } from "node:path";
import { root } from "./tools.mjs";

/** The folder of the package that a script is in, such as `…/node_modules/@pinojs/redact`. */
const PACKAGE_OF_SCRIPT = /^(.*[\\/]node_modules[\\/](?:@[^\\/]+[\\/])?[^\\/]+)[\\/].*\.[cm]?js$/;

const manifestIn = (folder) => JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));

function withDependencies(name) {
  const folder = join(root, "node_modules", name);
  return [folder, ...Object.keys(manifestIn(folder).dependencies ?? {}).flatMap(withDependencies)];
}

/** `prebundled` names the packages whose own script already holds their dependencies. */
export function packagesOf(files, prebundled) {
  const read = [...files].flatMap((path) => PACKAGE_OF_SCRIPT.exec(path)?.[1] ?? []);
  const folders = new Set(
    [...read, ...prebundled.flatMap(withDependencies)].map((folder) => realpathSync(folder)),
  );
  return [...folders]
    .map((folder) => {
      const { name, version, license } = manifestIn(folder);
      const file = readdirSync(folder).find((each) => /^licen[sc]e/i.test(each));
      if (!file) throw new Error(`${name} is bundled, and has no licence file`);
      return { name, version, license, text: readFileSync(join(folder, file), "utf8").trim() };
    })
    .sort((a, b) => (`${a.name} ${a.version}` < `${b.name} ${b.version}` ? -1 : 1));
}

export const licencesOf = (packages) =>
  packages
    .map(({ name, version, license, text }) => `== ${name} ${version} (${license})\n\n${text}\n`)
    .join("\n");

/** CycloneDX, without the optional time and serial number, which would differ from build to build. */
export function sbomOf(packages) {
  const component = ({ name, version, license }) => ({
    type: "library",
    name,
    version,
    purl: `pkg:npm/${name.replace("@", "%40")}@${version}`,
    licenses: [{ expression: license }],
  });
  const { name, version, license } = manifestIn(root);
  const sbom = {
    bomFormat: "CycloneDX",
    specVersion: "1.6",
    version: 1,
    metadata: { component: { type: "application", name, version, licenses: [{ expression: license }] } },
    components: packages.map(component),
  };
  return `${JSON.stringify(sbom, undefined, 2)}\n`;
}
