// Mutual TLS and OAuth2, set up through the form, against a receiver that insists on both.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";

import { api, button, inBrowser, link, open, see, startReceiver } from "./rig.mjs";

const [ca, identity, client] = ["ca", "server", "client"].map((name) => readFileSync(`${name}.pem`, "utf8"));
const [certificate, privateKey] = client.split(/(?=-----BEGIN PRIVATE)/);
const issuer = await startReceiver(({ headers }) => (headers.authorization === `Basic ${btoa("shop:hunter2")}` ? [200, '{"access_token": "t0ken"}'] : [401, ""]));
const receiver = createServer({ ca, cert: identity, key: identity, requestCert: true }, (request, response) => {
  response.writeHead(request.headers.authorization === "Bearer t0ken" ? 200 : 401, { connection: "close" }).end();
});
await once(receiver.listen(0, "127.0.0.1").unref(), "listening");

await inBrowser(async (page) => {
  async function saveAndTest(fields, outcome) {
    await link(page, "Edit").click();
    await page.locator("details").evaluate((details) => (details.open = true));
    for (const [label, text] of Object.entries(fields)) await page.getByLabel(label, { exact: true }).fill(text);
    await button(page, "Save changes").click();
    await button(page, "Send test event").click();
    await see(page.locator("#test-outcome"), outcome);
  }
  const { id } = await api("webhooks", { merchantId: "shop", url: `https://127.0.0.1:${receiver.address().port}/`, events: ["*"] });
  await page.goto((await api("portal-links", { merchantId: "shop" })).url);
  await open(page, `webhooks/${id}`);
  await saveAndTest({}, /certificate|closed|reset/i);
  await saveAndTest({ "Client certificate": certificate, "Its private key": privateKey }, "401");
  await saveAndTest({ "OAuth2 token URL": issuer.url, "Client id": "shop", "Client secret": "hunter2" }, "Delivered.");
  await saveAndTest({ Description: "Both stay while they are masked" }, "Delivered.");
  await link(page, "Edit").click();
  await page.getByLabel("Client id").waitFor();
  assert.doesNotMatch(await page.content(), /hunter2|PRIVATE KEY/);
});
