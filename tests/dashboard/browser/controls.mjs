// Each button and filter, checked by what the API then says.

import assert from "node:assert/strict";
import { text } from "node:stream/consumers";

import { ADMIN_KEY, ORIGIN, api, button, eventually, inBrowser, link, see, signIn, startReceiver } from "./rig.mjs";

const receiver = await startReceiver(() => [500, "down"]);
const events = Array.from({ length: 55 }, (_, n) => ({ merchantId: "shop", id: `e${n}`, type: "paid", data: { n } }));
await api("events", { merchantId: "shop", id: "missed", type: "paid", data: {} });
await api("events", { merchantId: "another", type: "paid", data: {} });
const webhook = await api("webhooks", { merchantId: "shop", url: receiver.url, events: ["*"], retrySchedule: [] });
await api("events/batch", { events });
const count = async (status) => (await api(`deliveries?status=${status}&limit=200`)).data.length;
await eventually("the failures", async () => (await count("failed")) === 55);

await inBrowser(async (page) => {
  const rows = () => page.locator("tbody tr").count();
  const search = async (words) => {
    await page.keyboard.press("/");
    await page.keyboard.type(words);
    await page.keyboard.press("Enter");
  };
  await signIn(page, ADMIN_KEY);
  assert.match(await page.locator("section", { hasText: "Failing webhooks" }).innerText(), /shop[^]*Answered 500/);
  await page.locator(".plot svg").first().press("ArrowLeft");
  assert.match(await page.locator(".plot output").first().innerText(), /55/);
  await search("sho");
  await page.waitForURL(/merchants\?search=sho$/);
  assert.deepEqual(await page.locator("td.lead").allInnerTexts(), ["shop"]);
  await search("e54");
  assert.match(await page.locator("#data").innerText(), /"n": 54/);

  await page.goto((await api("portal-links", { merchantId: "shop" })).url);
  await link(page, "Deliveries").click();
  await link(page, "Failed").click();
  await link(page, "Older").click();
  await page.waitForURL(/status=failed&cursor=/);
  assert.equal(await rows(), 5);
  await page.getByLabel("Event id").fill(" e7 ");
  await button(page, "Filter").click();
  await page.waitForURL(/status=failed&eventId=/);
  assert.equal(await rows(), 1);
  const [download] = await Promise.all([page.waitForEvent("download"), link(page, "Export CSV").click()]);
  assert.match(await text(await download.createReadStream()), /^[^\n]*\n[^\n]*"e7"[^\n]*\n$/);

  await page.goto(`${ORIGIN}/dashboard/webhooks/${webhook.id}`);
  assert.ok(!(await page.content()).includes(webhook.secret));
  await link(page, "Reveal").click();
  await see(page, webhook.secret);
  await button(page, "Rotate").click();
  await page.locator("[name=overlapSeconds]").selectOption("86400");
  await button(page, "Rotate secret").click();
  await see(page, "earlier secret");
  const { secret } = await api(`webhooks/${webhook.id}/secret`);
  assert.notEqual(secret, webhook.secret);
  assert.equal(await page.locator("#secret").innerText(), secret);

  receiver.answer = () => [200, ""];
  await button(page, "Pause").click();
  await see(page, "Paused. Deliveries wait");
  await link(page, "Recover").click();
  await see(page, "55 events will be sent");
  await page.getByText("Choose another time").click();
  await page.getByLabel("Events from").fill("2020-01-01T00:00");
  await button(page, "Count again").click();
  await button(page, "Recover 56 events, and stay paused").click();
  await eventually("the recovery", async () => (await count("pending")) === 56);
  await page.reload();
  await page.locator("tr", { hasText: "e54" }).getByRole("link").click();
  await button(page, "Cancel delivery").click();
  await button(page, "Yes, cancel it").click();
  await see(page, "Delivery cancelled");
  await page.locator(".summary a").first().click();
  await button(page, "Resume").click();
  await eventually("the retries", async () => (await count("succeeded")) === 55);
  assert.equal(await count("cancelled"), 1);

  await link(page, "Edit").click();
  await page.getByLabel("paid", { exact: true }).check();
  await page.getByLabel("Other types").fill("refund.*, pai");
  await button(page, "Save changes").click();
  await see(page, "the nearest is paid");
  await link(page, "Leave it as it is").click();
  await see(page, "Changes saved");
  const { events: types, retrySchedule } = await api(`webhooks/${webhook.id}`);
  assert.deepEqual([types, retrySchedule], [["paid", "refund.*", "pai"], []]);
  await button(page, "Delete").click();
  await button(page, "Delete webhook").click();
  await see(page, "No webhooks yet");

  await signIn(page, ADMIN_KEY);
  await button(page, "Pause all sending").click();
  await button(page, "Pause now").click();
  await link(page, "Jobs").click();
  await see(page, "All sending is paused");
  await page.getByLabel("Events from").fill("2020-01-01T00:00");
  await button(page, "Dry run").click();
  await see(page, "0 deliveries match");
  await button(page, "Start job").click();
  await button(page, "Yes, start it").click();
  await page.locator(".badge.finished").nth(1).waitFor();
  await page.context().setOffline(true);
  await button(page, "Offline").waitFor();
  await page.context().setOffline(false);
  await button(page, "Resume sending").click();
  await see(page, "Sending has resumed");
  assert.deepEqual(await api("sending"), { paused: false });

  await link(page, "Keys").click();
  await button(page, "A key has leaked").click();
  await page.getByLabel("The leaked key").fill((await api("keys", { role: "read" })).key);
  await button(page, "Revoke it").click();
  await see(page, "Key revoked");
  await page.getByLabel("Name").fill("Support");
  await page.getByLabel("Role").selectOption("admin");
  await button(page, "Create key").click();
  await signIn(page, await page.locator("#new-key").innerText());
  await link(page, "Keys").click();
  await page.locator("tr", { hasText: "Support" }).getByRole("button", { name: "Revoke" }).click();
  await see(page.getByRole("dialog"), /signed in with this key[^]*payhook keys create/);
  await button(page, "Revoke key").click();
  await page.getByLabel("API key").waitFor();
});
