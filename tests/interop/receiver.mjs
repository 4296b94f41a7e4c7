// A merchant's receiver in Node: `POST /PROVIDER?secret=S` answers `success` if the signature holds.
// The last three checks are the providers' own packages.
import { createHash, createHmac } from "node:crypto";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

import { verify as verifyGitHub } from "@octokit/webhooks-methods";
import { Webhook } from "standardwebhooks";
import Stripe from "stripe";

const hmac = (algorithm, key, message) => createHmac(algorithm, key).update(message).digest("hex");
const plain = (value) => (typeof value === "string" ? value : JSON.stringify(value));

function sortedFields(fields, secret) {
  const names = Object.keys(fields).filter((name) => fields[name] !== null && fields[name] !== "");
  return `${names.sort().map((name) => `${name}=${plain(fields[name])}`).join("&")}&key=${secret}`;
}

const checks = {
  sbtcpay: (body, headers, secret) => headers["x-sbtcpay-signature"] === `sha256=${hmac("sha256", secret, body)}`,
  "sbtcpay-bare": (body, headers, secret) =>
    headers["x-sbtcpay-signature"] === hmac("sha256", secret, JSON.stringify(JSON.parse(body))),
  qbitpay: (body, headers, secret) =>
    headers["qbitpay-signature"] ===
    createHash("md5").update(sortedFields(JSON.parse(body), secret)).digest("hex").toUpperCase(),
  "qbitpay-hmac": (body, headers, secret) =>
    headers["qbitpay-signature"] === hmac("sha256", secret, sortedFields(JSON.parse(body), secret)).toUpperCase(),
  qiwi(body, headers, secret) {
    const { payment, hash } = JSON.parse(body);
    const values = payment.signFields.split(",").map((path) => path.split(".").reduce((at, step) => at[step], payment));
    return hash === hmac("sha256", Buffer.from(secret, "base64"), values.join("|"));
  },
  cpay(body, headers, secret) {
    const { sign, ...fields } = JSON.parse(new URLSearchParams(body).get("param"));
    return sign === hmac("sha256", secret, sortedFields(fields, secret));
  },
  bidali: (body, headers, secret) => headers["x-signature"] === hmac("sha1", secret, body),
  standard: (body, headers, secret) => new Webhook(secret).verify(body, headers),
  stripe: (body, headers, secret) => Stripe.webhooks.constructEvent(body, headers["stripe-signature"], secret),
  github: (body, headers, secret) => verifyGitHub(secret, body, headers["x-hub-signature-256"]),
};

const server = createServer(async (request, response) => {
  const url = new URL(request.url, "http://localhost");
  try {
    const holds = await checks[url.pathname.slice(1)](await text(request), request.headers, url.searchParams.get("secret"));
    response.writeHead(holds ? 200 : 401).end(holds ? "success" : "fail");
  } catch (error) {
    // The packages throw when a signature is wrong.
    response.writeHead(/signature/i.test(error.message) ? 401 : 500).end(error.message);
  }
});
server.listen(0, "127.0.0.1", () => console.log(`listening on http://127.0.0.1:${server.address().port}`));
