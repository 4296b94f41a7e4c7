// A platform's own page with the portal in a frame. Start payhook with --frame-origins http://localhost:3000, then:
//
//   PAYHOOK_URL=http://127.0.0.1:8080 KEY=your-admin-key node examples/embed/server.mjs

import { readFileSync } from "node:fs";
import { createServer } from "node:http";

const { PAYHOOK_URL = "http://127.0.0.1:8080", KEY, PORT = "3000" } = process.env;
const page = readFileSync(new URL("index.html", import.meta.url));

/**
 * The admin key stays on the server. The browser gets only a link, for the merchant that it is signed in as.
 * @param {{ merchantId: string, user: string }} session
 * @returns {Promise<string>}
 */
async function portalLink(session) {
  const body = JSON.stringify({ ...session, returnUrl: `http://localhost:${PORT}/`, expiresInSeconds: 60 });
  const answer = await fetch(`${PAYHOOK_URL}/api/v1/portal-links`, { method: "POST", headers: { authorization: `Bearer ${KEY}` }, body });
  const link = await answer.json();
  if (!answer.ok) throw new Error(link.detail);
  return link.url;
}

createServer(async (request, response) => {
  if (request.url !== "/portal") return response.writeHead(200, { "content-type": "text/html; charset=utf-8" }).end(page);
  try {
    // A real platform takes these from its own session.
    const location = await portalLink({ merchantId: "shop-1", user: "owner@shop.example" });
    response.writeHead(303, { location, "cache-control": "no-store" }).end();
  } catch (error) {
    response.writeHead(502, { "content-type": "text/plain" }).end(`No portal link: ${error}`);
  }
}).listen(Number(PORT), "127.0.0.1", () => console.log(`Open http://localhost:${PORT}`));
