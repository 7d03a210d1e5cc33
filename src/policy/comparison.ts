import type { Fact } from "../job";
import type { FieldName } from "./fields";

/** What a rule wants of one field, and what the job has. */
export interface Comparison {
  field: FieldName;
  wanted: string[];
  seen: Fact;
  result: "match" | "mismatch" | "unknown";
}
