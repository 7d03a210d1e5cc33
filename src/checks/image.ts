import type { Plan } from "../job";

/** A digest names the content, so the name and tag before it decide nothing. */
const digestOf = (image: string): string | undefined => /(?:^|@)(sha256:[0-9a-f]{64})$/.exec(image)?.[1];

/** A name, one @ and no white space. A bare `sha256:...` has no name, and `a@b@sha256:...` is ambiguous. */
const NAME_AT_DIGEST = /^[^\s@]+@[^\s@]+$/;

export function checkImages(listed: string[], images: Plan["images"]): string[] {
  const allowed = new Set(listed.map(digestOf));
  return images.flatMap((image) => {
    if (typeof image !== "string") return `an image is unknown: ${image.unknown}`;
    const digest = NAME_AT_DIGEST.test(image) ? digestOf(image) : undefined;
    if (!digest) return `${image} is not pinned. Write it as NAME@sha256:DIGEST`;
    return allowed.has(digest) ? [] : `${image} is not on the list of digests`;
  });
}
