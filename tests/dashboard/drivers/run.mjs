// Prints 1 or 0 for each request of cases.json.
import { readFileSync } from "node:fs";

import { verify } from "./verify.mjs";

const cases = JSON.parse(readFileSync("cases.json", "utf8"));
console.log(cases.map(({ body, headers, secret }) => Number(verify(Buffer.from(body), headers, secret))).join(""));
