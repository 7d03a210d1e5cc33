import type { Plan } from "../job";

/** A digest names the content, so the name and tag before it decide nothing. */
const digestOf = (image: string): string | undefined => /(?:^|@)(sha256:[0-9a-f]{64})$/.exec(image)?.[1];

export function checkImages(listed: string[], images: Plan["images"]): string[] {
  const allowed = new Set(listed.map(digestOf));
  return images.flatMap((image) => {
    if (typeof image !== "string") return `an image is unknown: ${image.unknown}`;
    const digest = /^[^\s@]+@[^\s@]+$/.test(image) ? digestOf(image) : undefined;
    if (!digest) return `${image} is not pinned. Write it as NAME@sha256:DIGEST`;
    return allowed.has(digest) ? [] : `${image} is not on the list of digests`;
  });
}
