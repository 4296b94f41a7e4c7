// The frame behind an HTTPS proxy, in Chromium and in Firefox.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request as forward } from "node:http";
import { createServer } from "node:https";

import { NO_THIRD_PARTY_COOKIES, PLATFORM, besidePlatform, withPreferences } from "./platform.mjs";
import { ORIGIN, api, count, eventually, require, startReceiver } from "./rig.mjs";

const { PROXY_PORT, FIREFOX } = process.env;
const identity = readFileSync("server.pem");
// As nginx with a bare `proxy_pass`, it does not pass the browser's host on.
const proxy = createServer({ cert: identity, key: identity }, (request, response) => {
  const options = { method: request.method, headers: { ...request.headers, host: new URL(ORIGIN).host }, agent: false };
  const onward = forward(ORIGIN + request.url, options, (answer) => answer.pipe(response.writeHead(answer.statusCode, answer.headers)));
  request.pipe(onward.on("error", () => response.destroy()));
});
await once(proxy.listen(PROXY_PORT, "127.0.0.1").unref(), "listening");
const receiver = await startReceiver(() => [200, "OK"]);

/** By selectors and `evaluate` alone, which both drivers have. `portal` gives the frame. */
async function registerAndWatch(portal, name, address) {
  const act = (what, action, ...values) => eventually(`${what} in ${name}`, async () => portal()?.evaluate(action, ...values).catch(() => false));
  const click = (selector) => act(selector, (it) => document.readyState === "complete" && (document.querySelector(it)?.click(), document.querySelector(it) !== null), selector);
  const see = (words) => act(words, (it) => document.body.innerText.includes(it), words);
  await click("nav a[href$='/webhooks']");
  await click("a[href$='/webhooks/new']:not(#overview a)");
  await act("the form", (url) => document.querySelector("#url") && (document.querySelector("#url").value = url), `${receiver.url}/${name}`);
  await click("form.form button.primary");
  await see("Webhook created");
  assert.equal(await count(`webhooks?merchantId=shop-1&url=${name}`), 1);
  await click("nav a[href$='/deliveries']");
  await act("the log", () => location.pathname.endsWith("/deliveries"));
  await api("events", { merchantId: "shop-1", id: `for-${name}`, type: "paid", data: {} });
  await see(`for-${name}`);
  assert.match(await portal().evaluate(() => location.href), new RegExp(`^https://127.0.0.1:${PROXY_PORT}/dashboard/${address}/`));
}

async function inFirefox(name, cookieBehavior, address) {
  // Loopback passes the proxy by. Whatever else Firefox asks for ends at a closed port.
  const nowhere = { "network.proxy.type": 1, "network.proxy.http": "127.0.0.1", "network.proxy.http_port": 1, "network.proxy.ssl": "127.0.0.1", "network.proxy.ssl_port": 1, "network.proxy.allow_bypass": false, "network.proxy.failover_direct": false };
  const extraPrefsFirefox = { ...nowhere, "network.cookie.cookieBehavior": cookieBehavior };
  const options = { browser: "firefox", executablePath: FIREFOX, acceptInsecureCerts: true, timeout: 120_000, extraPrefsFirefox };
  const browser = await require("puppeteer-core").launch(options);
  try {
    const page = await browser.newPage();
    await page.goto(PLATFORM, { timeout: 60_000 });
    await registerAndWatch(() => page.frames()[1], name, address);
  } finally {
    await browser.close();
  }
}

await besidePlatform(async () => {
  await withPreferences(NO_THIRD_PARTY_COOKIES, (_, portal) => registerAndWatch(() => portal, "chromium", "as"));
  const [PARTITIONED, NONE] = [5, 2];
  await inFirefox("firefox", PARTITIONED, "as");
  await inFirefox("cookieless", NONE, "in");
});
proxy.closeAllConnections();
