// Node's TLS servers: unusual_server.mjs PORT PEM KIND.

import { readFileSync } from "node:fs";
import { constants, createSecureServer } from "node:http2";
import { createServer } from "node:https";

const [port, pemFile, kind] = process.argv.slice(2);
const pem = { key: readFileSync(pemFile), cert: readFileSync(pemFile) };
const asking = { requestCert: true, rejectUnauthorized: false };

const servers = {
  // Answers with the name in the client's certificate.
  plain: () => createServer({ ...pem, ...asking }, (request, response) => response.end(request.socket.getPeerCertificate().subject?.CN)),
  renegotiating: () =>
    createServer({ ...pem, maxVersion: "TLSv1.2" }, (request, response) => {
      request.resume().on("end", () => request.socket.renegotiate(asking, () => response.end()));
    }),
  http1: () =>
    createSecureServer({ ...pem, allowHTTP1: true }, (request, response) => {
      if (request.stream) request.stream.on("error", () => {}).close(constants.NGHTTP2_HTTP_1_1_REQUIRED);
      else response.end(request.httpVersion);
    }),
  japanese: () =>
    createServer(pem, (request, response) => {
      response.setHeader("content-type", 'text/plain; charset="Shift_JIS"').end(Buffer.from("90ac8cf7", "hex"));
    }),
};
servers[kind]().listen(Number(port), "127.0.0.1");
