// An admin saves an API version, and a merchant writes a transformation beside its live preview.

import assert from "node:assert/strict";

import { ADMIN_KEY, api, axeFaults, button, eventually, inBrowser, link, open, require, see, signIn, startReceiver } from "./rig.mjs";

async function assertAccessible(page) {
  await page.evaluate(require("axe-core").source);
  assert.deepEqual(await axeFaults(page), []);
}

await inBrowser(async (page) => {
  await signIn(page, ADMIN_KEY);
  await open(page, "api-versions");
  await page.getByLabel("Name").fill("2020");
  await page.locator("[name=script]").fill("function transform(event) {\n return {");
  await button(page, "Save version").click();
  await see(page, "SyntaxError");
  await page.locator("[name=script]").fill("function transform(event) { return { total: event.data.amount ?? 0 } }");
  await button(page, "Save version").click();
  await link(page, "2020").waitFor();
  await assertAccessible(page);
});

const receiver = await startReceiver(() => [200, ""]);
const webhook = await api("webhooks", { merchantId: "shop", url: receiver.url, events: ["*"], apiVersion: "2020", provider: "standard" });
await inBrowser(async (page) => {
  await page.goto((await api("portal-links", { merchantId: "shop" })).url);
  await page.goto(`${page.url().split("?")[0].replace(/\/$/, "")}/webhooks/${webhook.id}`);
  await link(page, "Transform").click();
  const [script, preview] = [page.locator("[name=transformation]"), page.locator("#preview")];
  await page.locator("[name=data]").fill('{"amount": 12.50}');
  await script.fill("function handler(webhook) {\n webhook.no.such\n}");
  await preview.getByText("line 2").waitFor();
  await script.fill("function handler(webhook) { webhook.payload.note = '<img src=x onerror=alert(1)>'; return webhook }");
  await preview.getByText("onerror").waitFor();
  assert.match(await preview.innerText(), /12\.50/);
  await assertAccessible(page);
  await button(page, "Save").click();
  await eventually("it to be saved", async () => (await api(`webhooks/${webhook.id}`)).transformation);
});
await api("events", { merchantId: "shop", type: "paid", data: { amount: 5 } });
await eventually("the event", () => receiver.requests.length);
assert.match(receiver.requests[0].body, /"total":5,"note"/);
