// What the browser scripts share: Chromium, the API, and receivers on loopback.

import assert from "node:assert/strict";
import { once } from "node:events";
import { renameSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { text } from "node:stream/consumers";
import { setTimeout as pause } from "node:timers/promises";

export const require = createRequire(new URL("../../../.ci/node/", import.meta.url));
export const { ORIGIN, ADMIN_KEY } = process.env;

export async function api(path, body, method = body ? "POST" : "GET") {
  const headers = { authorization: `Bearer ${ADMIN_KEY}` };
  const response = await fetch(`${ORIGIN}/api/v1/${path}`, { method, headers, body: JSON.stringify(body) });
  const answer = await response.text();
  assert.ok(response.ok, `${path}: ${answer}`);
  return answer && JSON.parse(answer);
}

export async function eventually(what, probe) {
  for (const deadline = Date.now() + 60_000; !(await probe()); await pause(20)) {
    assert.ok(Date.now() < deadline, `waited a minute for ${what}`);
  }
}

/** Sets the server's clock this far ahead. */
export async function moveClock(ms) {
  const { CLOCK_FILE } = process.env;
  writeFileSync(`${CLOCK_FILE}.draft`, String(ms));
  renameSync(`${CLOCK_FILE}.draft`, CLOCK_FILE);
  await eventually("the clock", async () => {
    const asked = Date.now();
    const { expiresAt } = await api("portal-links", { merchantId: "tea-house", expiresInSeconds: 1 });
    return Date.parse(expiresAt) > asked + ms - 10_000;
  });
}

export const count = async (path) => (await api(`${path}${path.includes("?") ? "&" : "?"}limit=200`)).data.length;
export const waitForCount = (path, wanted) => eventually(`${wanted} of ${path}`, async () => (await count(path)) === wanted);

/** `answer` gives a status and a body, and can be replaced. */
export async function startReceiver(answer) {
  const receiver = { answer, requests: [] };
  const server = createServer(async (request, response) => {
    const received = { url: request.url, headers: request.headers, body: await text(request) };
    receiver.requests.push(received);
    const [status, body] = await receiver.answer(received);
    response.writeHead(status).end(body);
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  server.on("connection", (socket) => socket.unref());
  return Object.assign(receiver, { url: `http://127.0.0.1:${server.address().port}` });
}

export const FLAGS = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"];

/** What axe finds wrong with a page or a frame. */
export async function axeFaults(page) {
  const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
  return violations.flatMap(({ id, nodes }) => nodes.map((node) => `${id}: ${node.html} ${node.failureSummary}`));
}

/** Fails on a script error, a breach of the Content-Security-Policy, a dialog or a request to elsewhere. */
export async function inBrowser(visit, ...otherOrigins) {
  const browser = await require("playwright-core").chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: FLAGS,
  });
  try {
    const options = { viewport: { width: 1280, height: 860 }, permissions: ["clipboard-read", "clipboard-write"] };
    const page = await (await browser.newContext(options)).newPage();
    const faults = [];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => /Content.Security.Policy/.test(message.text()) && faults.push(message.text()));
    page.on("dialog", (dialog) => faults.push(dialog.message()) && dialog.dismiss());
    page.on("request", (request) => [ORIGIN, ...otherOrigins].some((origin) => request.url().startsWith(origin)) || faults.push(request.url()));
    await visit(page);
    assert.deepEqual(faults, []);
  } finally {
    await browser.close();
  }
}

export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const link = (page, name) => page.getByRole("link", { name, exact: true }).first();
export const see = (page, words) => page.getByText(words).first().waitFor();

export const open = (page, path) => page.goto(`${ORIGIN}/dashboard/${path}`);

export async function search(page, words) {
  await page.getByRole("searchbox").fill(words);
  await Promise.all([page.waitForEvent("load"), page.keyboard.press("Enter")]);
}

export async function signIn(page, key) {
  await page.goto(`${ORIGIN}/dashboard/sign-in`);
  await page.getByLabel("API key").fill(key);
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: "Overview" }).waitFor();
}

export async function copyWith(page, name) {
  await page.evaluate(() => navigator.clipboard.writeText(""));
  await button(page, name).click();
  const read = () => page.evaluate(() => navigator.clipboard.readText());
  await eventually(name, read);
  return read();
}
