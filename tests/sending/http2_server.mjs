// Node's own HTTP/2 server: http2_server.mjs PORT PEM STREAMS. /slow never answers, and /padded has 60 KB of headers.

import { readFileSync } from "node:fs";
import { createSecureServer } from "node:http2";

const [port, pemFile, streams] = process.argv.slice(2);
const pem = readFileSync(pemFile);
const options = { key: pem, cert: pem, maxSendHeaderBlockLength: 1 << 20, settings: { maxConcurrentStreams: Number(streams) } };
let waiting = 0;

createSecureServer(options, (request, response) => {
  request.resume();
  if (request.url === "/slow") {
    request.once("data", () => (waiting += 1));
    return;
  }
  for (let number = 0; request.url === "/padded" && number < 120; number += 1) {
    response.setHeader(`x-padding-${number}`, "x".repeat(500));
  }
  response.end(`${waiting} waiting`);
}).listen(Number(port), "127.0.0.1");
