import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { moto } from "../../scripts/tools.mjs";
import { endpointOf } from "../../src/stores/aws/credentials";

test("each region's endpoint is in the domain that AWS's own library gives its partition", () => {
  const { partitions } = JSON.parse(readFileSync(join(moto(), "botocore/data/partitions.json"), "utf8"));
  const regions = partitions.flatMap(({ regions: all, regionRegex, outputs }) =>
    Object.keys(all)
      .filter((region) => new RegExp(regionRegex).test(region))
      .map((region) => [region, outputs.dnsSuffix]),
  );
  expect(regions).toContainEqual(["eusc-de-east-1", "amazonaws.eu"]);
  for (const [region, domain] of regions)
    for (const service of ["sts", "secretsmanager"])
      expect(endpointOf({ settings: {}, env: {} }, service, region).host).toBe(
        `${service}.${region}.${domain}`,
      );
});
