// A merchant's sBTCPay receiver. Like most, it parses the body and checks the signature of what it parsed.
// Usage: node receiver.mjs SECRET. Prints its port, then each event whose signature holds.
import { createHmac, timingSafeEqual } from "node:crypto";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

const secret = process.argv[2];

function isSigned(text, header = "") {
  const wanted = Buffer.from(`sha256=${createHmac("sha256", secret).update(text).digest("hex")}`);
  const given = Buffer.from(header);
  return wanted.length === given.length && timingSafeEqual(wanted, given);
}

const server = createServer(async (request, response) => {
  const text = JSON.stringify(await json(request));
  if (isSigned(text, request.headers["x-sbtcpay-signature"])) {
    console.log(text);
    response.end("verified");
  } else {
    response.writeHead(401).end("wrong signature");
  }
});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
process.stdin.on("end", () => process.exit()).resume();
