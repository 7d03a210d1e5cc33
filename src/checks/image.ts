import type { Plan } from "../job";

/** A digest names the content, so the name and tag before it decide nothing. */
const digestOf = (image: string): string | undefined => /(?:^|@)(sha256:[0-9a-f]{64})$/.exec(image)?.[1];

/**
 * `registry:5000/acme/tool:1.2` or less. GitHub's runner puts it on Docker's command line as it is, where
 * `--label=x` would be a flag, and a quote or a space would make other words of it.
 */
export const isImageName = (name: string): boolean => /^[A-Za-z\d[][\w.:/[\]-]*$/.test(name);

/** A bare `sha256:...` has no name, and `a@b@sha256:...` is ambiguous. */
const hasNameAndDigest = (image: string): boolean =>
  image.includes("@") && isImageName(image.slice(0, image.lastIndexOf("@")));

export function checkImages(listed: string[], images: Plan["images"]): string[] {
  const allowed = new Set(listed.map(digestOf));
  return images.flatMap((image) => {
    if (typeof image !== "string") return `an image is unknown: ${image.unknown}`;
    const digest = hasNameAndDigest(image) ? digestOf(image) : undefined;
    if (!digest) return `${image} is not pinned. Write it as NAME@sha256:DIGEST`;
    return allowed.has(digest) ? [] : `${image} is not on the list of digests`;
  });
}
